"""Reading and checking config.toml. A wrong setting is reported by its key."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, ValidationError

from fadecast.errors import UsageError
from fadecast.settings.cell_types import BUILT_IN, CellType, with_built_in
from fadecast.settings.files import FileOptions
from fadecast.settings.groups import GroupRule
from fadecast.settings.mqtt import Mqtt, Source
from fadecast.settings.section import Section, is_loopback
from fadecast.settings.services import Alerts, Storage, Training, Web

__all__ = [
    "Alerts",
    "CellType",
    "FileOptions",
    "GroupRule",
    "Mqtt",
    "Settings",
    "Source",
    "Storage",
    "Training",
    "Web",
    "is_loopback",
    "load_settings",
]

DEFAULT_FILE = Path("config.toml")


class Settings(Section):
    """The whole of config.toml. docs/settings.md explains each key."""

    storage: Storage = Storage()
    mqtt: Mqtt = Mqtt()
    web: Web = Web()
    training: Training = Training()
    alerts: Alerts = Alerts()
    files: list[FileOptions] = []
    groups: list[GroupRule] = []
    cell_types: Annotated[dict[str, CellType], AfterValidator(with_built_in)] = BUILT_IN

    def type_of(self, cell_id: str) -> str | None:
        """Name the first cell type that has a pattern matching this id, if any."""
        return next((name for name, entry in self.cell_types.items() if entry.matches(cell_id)), None)

    def entry_text(self, cell_id: str) -> str:
        """Give all that the settings say of a cell's type as text, which is stored so that a change is noticed."""
        names = [name] if (name := self.type_of(cell_id)) else list(BUILT_IN)
        return " ".join(n + self.cell_types[n].model_dump_json(exclude={"cells"}, exclude_defaults=True) for n in names)

    def group_of(self, cell_id: str, given: str | None = None) -> str | None:
        """Name a cell's group: the one `given` by a user or a table, where "" means none, or else by the first rule."""
        if given is not None:
            return given or None
        return next((name for rule in self.groups if (name := rule.group_of(cell_id))), None)


def load_settings(path: Path | None) -> Settings:
    """Read the given file, else ./config.toml, else use the built-in defaults."""
    if path is None and not DEFAULT_FILE.exists():
        return Settings()
    path = path or DEFAULT_FILE
    try:
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        return Settings.model_validate(tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig")))
    except OSError as error:
        raise UsageError(f"Cannot read the settings file {path}: {error.strerror}. Check --config.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        problems = (_describe(e["loc"], e["type"], e["msg"]) for e in error.errors())
        raise UsageError("\n".join(f"{path}: {problem}" for problem in problems)) from None


def _describe(location: tuple[int | str, ...], kind: str, message: str) -> str:
    # The value is left out on purpose: a misplaced password must not reach the logs.
    key = ".".join(map(str, location))
    if kind == "missing":
        return f"{key} is missing"
    if kind != "extra_forbidden":
        return f"{key}: {message.removeprefix('Value error, ')}"
    known = list(_section_at(location[:-1]).model_fields)
    close = difflib.get_close_matches(str(location[-1]), known, n=1)
    return f"{key} is not a setting; " + (f"did you mean {close[0]}?" if close else f"use {', '.join(known)}")


def _section_at(location: tuple[int | str, ...]) -> Any:
    section: Any = Settings
    for part in location:
        inner = get_args(section)  # a list or a table of sections
        section = inner[-1] if inner else section.model_fields[part].annotation
    return section
