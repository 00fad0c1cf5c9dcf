"""The Python API, which is used as `fadecast.open` and `fadecast.forecast`."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import msgspec
import pandas as pd
from pydantic import ValidationError

from fadecast.errors import UsageError
from fadecast.lab import dataframes
from fadecast.lab.edits import attribute_edits, corrections
from fadecast.lab.settings_check import follow_settings, settings_notes
from fadecast.settings import DEFAULT_FILE, CellType, Settings, Storage, load_settings
from fadecast.workspace import Lab, open_lab
from fadecast_storage.records import CellStatus

_Cycles = int | str | Iterable[int | str]
_SQLITE = "sqlite:///"


class LabReader:
    """Reads and corrects a lab. Each call sees the database as it is then, so it is safe beside the daemon.

    Each correction returns the cell's rows of `status` from `before` and `after` it.
    """

    def __init__(self, settings: Settings, is_from_file: bool = False) -> None:
        self._stack, self._is_from_file = ExitStack(), is_from_file
        self._lab = self._stack.enter_context(open_lab(settings, read_only=True))
        if is_from_file:
            follow_settings(self._lab)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def close(self) -> None:
        """Close the database, as leaving a `with` block does."""
        self._stack.close()

    def status(self, /, **attributes: object) -> pd.DataFrame:
        """Return a row for each cell, with the columns of the `cell_status` view. Attributes choose the cells.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     lab.status().set_index("cell_id").loc["ch07", "state"]
        'running'
        """
        return dataframes.status_frame(self._lab, _texts(attributes))

    def cycles(self, cell: str) -> pd.DataFrame:
        """Return a row for each discharge or each row of a capacity table, with the columns of the `cycles` view.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     lab.cycles("ch07")["cycle"].head(3).tolist()
        [1, 2, 3]
        """
        return dataframes.view_frame(self._lab, "cycles", "day", cell)

    def samples(self, cell: str) -> pd.DataFrame:
        """Return all the cell's stored samples in order of time. Charge is positive.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     list(lab.samples("ch07"))
        ['time', 'current_a', 'voltage_v', 'temperature_c']
        """
        return dataframes.samples_frame(self._lab, cell)

    def history(self, cell: str) -> pd.DataFrame:
        """Return the cell's past forecasts and backtests, with the columns of the `forecast_history` view.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     last = lab.history("ch07").iloc[-1]
        >>> bool(last.day < last.eol_day_low < last.eol_day < last.eol_day_high)
        True
        """
        return dataframes.view_frame(self._lab, "forecast_history", "day", cell)

    def curve(self, cell: str) -> pd.DataFrame:
        """Return the health that is forecast from now on, with the columns of the `forecast_curve` view.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     curve = lab.curve("ch07")
        >>> bool(curve["soh_percent"].iloc[-1] < curve["soh_percent"].iloc[0])
        True
        """
        return dataframes.view_frame(self._lab, "forecast_curve", "day", cell)

    def track_record(self) -> pd.DataFrame:
        """Return each past forecast of the cells that have ended. `is_backtest` tells the two kinds apart."""
        return dataframes.view_frame(self._lab, "track_record", "cell_id, life_percent")

    def attributes(self, cell: str | None = None) -> pd.DataFrame:
        """Return `cell_id`, `name` and `value` for each attribute of one cell, or of all. The values are text."""
        return dataframes.view_frame(self._lab, "cell_attributes", "cell_id, name", cell)

    def corrections(self, cell: str) -> pd.DataFrame:
        """Return `kind`, `first_cycle`, `last_cycle` and `made_at` for each of a cell's corrections."""
        rows = msgspec.to_builtins(corrections.list_corrections(self._lab, cell))
        frame = pd.DataFrame(rows, columns=corrections.ListedCorrection.__struct_fields__)
        return frame.assign(made_at=pd.to_datetime(frame["made_at"], utc=True))

    def ignore(self, cell: str, *cycles: _Cycles) -> pd.DataFrame:
        """Leave cycles out of a cell's health. Each is a number, text such as "12-15", or a collection of those."""
        return self._edit(cell, lambda lab: corrections.ignore(lab, cell, _flat(cycles)))

    def unignore(self, cell: str, *cycles: _Cycles) -> pd.DataFrame:
        """Let these cycles count again."""
        return self._edit(cell, lambda lab: corrections.unignore(lab, cell, _flat(cycles)))

    def baseline(self, cell: str, cycle: int | None) -> pd.DataFrame:
        """Make this cycle 100 %, and let the cycles like it measure health. None takes that back."""
        return self._edit(cell, lambda lab: corrections.set_baseline(lab, cell, cycle))

    def same(self, cell: str, is_same: bool = True) -> pd.DataFrame:
        """Say that the steps in capacity so far are real, and of one cell. False takes that back."""
        return self._edit(cell, lambda lab: corrections.set_same(lab, cell, is_same))

    def set(self, cell: str, /, **attributes: object) -> pd.DataFrame:
        """Give a cell attributes, such as `mass_g=0.012`. None removes one."""
        return self._edit(cell, lambda lab: attribute_edits.set_attributes(lab, cell, _texts(attributes)))

    def import_frame(self, frame: pd.DataFrame, cell: str | None = None, replace: bool = False) -> tuple[str, ...]:
        """Store samples, a capacity table or a sheet of attributes, and return what was assumed in reading it.

        `cell` is the id for a frame that has no column of ids. With `replace`, a table takes the stored rows' place.
        """
        return dataframes.import_frame(self._writable(), frame, cell, replace)

    def _edit(self, cell: str, edit: Callable[[Lab], None]) -> pd.DataFrame:
        before = dataframes.view_frame(self._lab, "cell_status", "cell_id", cell)
        edit(self._writable())
        after = dataframes.view_frame(self._lab, "cell_status", "cell_id", cell)
        return pd.concat([before, after]).set_axis(["before", "after"])

    def _writable(self) -> Lab:
        """Any change works all stale results out again, and with the wrong settings every one would look stale."""
        if not self._is_from_file and settings_notes(self._lab):
            raise UsageError("This lab has settings of its own. To change it, give fadecast.open its settings file.")
        return self._lab


def _texts(attributes: Mapping[str, Any]) -> dict[str, str]:
    return {name: "" if pd.isna(value) else str(value) for name, value in attributes.items()}


def _flat(cycles: Iterable[_Cycles]) -> list[int | str | range]:
    """A range stays whole, since a table may lack some of its cycles. A column of a frame may hold 12 as 12.0."""
    parts = ([some] if isinstance(some, str | range) or not isinstance(some, Iterable) else some for some in cycles)
    return [one if isinstance(one, range) else str(one).removesuffix(".0") for part in parts for one in part]


def open(config_or_database: str | PathLike[str] | None = None) -> LabReader:
    """Open a lab by its settings file, its SQLite file or its database's URL. The default is that of the commands.

    >>> with fadecast.open("fadecast.db") as lab:
    ...     "ch07" in lab.status()["cell_id"].tolist()
    True
    """
    if config_or_database is None:
        return LabReader(load_settings(None), DEFAULT_FILE.exists())
    if "://" in (place := fspath(config_or_database)):
        return LabReader(Settings(storage=Storage(url=place)))
    path = Path(place).expanduser()
    try:
        with path.open("rb") as file:
            is_database = file.read(16) == b"SQLite format 3\0"
    except OSError as error:
        raise UsageError(f"Cannot open {path}: {error.strerror}. Name a settings file or a database.") from None
    if is_database:
        return LabReader(Settings(storage=Storage(url=f"{_SQLITE}{path}")))
    return LabReader(_settings_in(path), is_from_file=True)


def _settings_in(path: Path) -> Settings:
    settings = load_settings(path)
    # A notebook seldom runs in the lab's own folder, which is where a relative path in its settings starts.
    url = settings.storage.url
    if url.startswith(_SQLITE) and (beside := path.parent / url.removeprefix(_SQLITE)).is_file():
        storage = settings.storage.model_copy(update={"url": f"{_SQLITE}{beside}"})
        return settings.model_copy(update={"storage": storage})
    return settings


class CellForecast(CellStatus, frozen=True, eq=False):
    """Holds the fields of the `cell_status` view, such as `eol_day` and `eol_cycle`, and two more."""

    curve: pd.DataFrame  # as `LabReader.curve`
    notes: tuple[str, ...]  # what was assumed, corrected and left out in reading the frame

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in CellStatus.__struct_fields__}
        return f"CellForecast({', '.join(f'{name}={value!r}' for name, value in shown.items() if value is not None)})"


def forecast(
    frame: pd.DataFrame,
    *,
    cell: str | None = None,
    nominal_capacity_ah: float | None = None,
    eol_fraction: float | None = None,
    min_voltage: float | None = None,
    max_voltage: float | None = None,
) -> CellForecast:
    """Forecast from samples or a capacity table, just as importing it into an empty lab would.

    The columns may have any headings that `fadecast import` knows. If the frame holds several cells, `cell` names the
    one to forecast, and the others are learnt from. The other options are those of a cell type in the settings.

    >>> table = pd.DataFrame({"cycle": range(1, 401)})
    >>> table["capacity_ah"] = 2.0 - 0.0006 * table["cycle"]
    >>> result = fadecast.forecast(table)
    >>> 400 < result.eol_cycle_low < result.eol_cycle < result.eol_cycle_high
    True
    >>> result.eol_day is None  # the table has no days
    True
    """
    options = {"nominal_capacity_ah": nominal_capacity_ah, "eol_fraction": eol_fraction}
    options |= {"min_voltage": min_voltage, "max_voltage": max_voltage}
    given = {name: float(value) for name, value in options.items() if value is not None}
    try:
        sections = {"cell_types": {"given": CellType.model_validate(given)}} if given else {}
    except ValidationError as error:
        [problem, *_] = error.errors()
        raise UsageError(": ".join([*map(str, problem["loc"]), problem["msg"].removeprefix("Value error, ")])) from None
    with TemporaryDirectory(prefix="fadecast-") as folder:
        settings = Settings.model_validate({"storage": {"url": f"{_SQLITE}{folder}/scratch.db"}, **sections})
        with open_lab(settings) as lab:
            status, notes = dataframes.forecast_frame(lab, frame, cell)
            curve = dataframes.view_frame(lab, "forecast_curve", "day", status.cell_id)
    return CellForecast(**msgspec.structs.asdict(status), curve=curve, notes=notes)
