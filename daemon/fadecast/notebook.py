"""The Python API, which is used as `fadecast.open` and `fadecast.forecast`."""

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
from fadecast.settings import CellType, Settings, Storage, load_settings
from fadecast.workspace import open_lab
from fadecast_storage.records import CellStatus

_SQLITE = "sqlite:///"


class LabReader:
    """Reads a lab's results. Each call sees the database as it is then, so it is safe beside the daemon."""

    def __init__(self, settings: Settings) -> None:
        self._stack = ExitStack()
        self._lab = self._stack.enter_context(open_lab(settings, read_only=True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def close(self) -> None:
        """Close the database, as leaving a `with` block does."""
        self._stack.close()

    def status(self) -> pd.DataFrame:
        """Return a row for each cell, with the columns of the `cell_status` view.

        >>> with fadecast.open("fadecast.db") as lab:
        ...     lab.status().set_index("cell_id").loc["ch07", "state"]
        'running'
        """
        return dataframes.view_frame(self._lab, "cell_status", "cell_id")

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
        """Return the cell's forecasts as they were issued, with the columns of the `forecast_history` view.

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


def open(config_or_database: str | PathLike[str] | None = None) -> LabReader:
    """Open a lab by its settings file, its SQLite file or its database's URL. The default is that of the commands.

    >>> with fadecast.open("fadecast.db") as lab:
    ...     "ch07" in lab.status()["cell_id"].tolist()
    True
    """
    return LabReader(load_settings(None) if config_or_database is None else _settings_at(fspath(config_or_database)))


def _settings_at(place: str) -> Settings:
    if "://" in place:
        return Settings(storage=Storage(url=place))
    path = Path(place).expanduser()
    try:
        with path.open("rb") as file:
            if file.read(16) == b"SQLite format 3\0":
                return Settings(storage=Storage(url=f"{_SQLITE}{path}"))
    except OSError as error:
        raise UsageError(f"Cannot open {path}: {error.strerror}. Name a settings file or a database.") from None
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
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"forecast takes a pandas DataFrame, not a {type(frame).__name__}")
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
            status, notes = dataframes.import_frame(lab, frame, Path(folder), cell)
            curve = dataframes.view_frame(lab, "forecast_curve", "day", status.cell_id)
    return CellForecast(**msgspec.structs.asdict(status), curve=curve, notes=notes)
