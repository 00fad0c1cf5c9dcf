"""The list of imports. It is light to import, unlike the readers."""

from dataclasses import dataclass
from datetime import UTC, datetime

from fadecast.workspace import Lab
from fadecast_storage import imports


@dataclass(frozen=True, slots=True)
class LoggedImport:
    id: int
    imported_at: str
    undone_at: str | None
    paths: str
    cells: list[str]  # by their present ids
    sample_count: int  # that were new
    capacity_count: int


def list_imports(lab: Lab, limit: int) -> list[LoggedImport]:
    """The newest first."""
    with lab.db.read() as connection:
        found = imports.read_log(connection, limit)
    return [
        LoggedImport(
            id=one.id,
            imported_at=_instant(one.at_s),
            undone_at=None if one.undone_s is None else _instant(one.undone_s),
            paths=one.paths,
            cells=[cell.cell_id for cell in one.cells],
            sample_count=sum(cell.new_count for cell in one.cells if not cell.is_table),
            capacity_count=sum(cell.new_count for cell in one.cells if cell.is_table),
        )
        for one in found
    ]


def _instant(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
