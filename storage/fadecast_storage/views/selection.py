"""Which cells to list, and in what order. It imports no library, since `--help` names the choices."""

from dataclasses import dataclass
from typing import Literal

Show = Literal["all", "running", "dated", "ending", "quiet", "fast", "doubtful", "stopped", "ended"]
Sort = Literal["cell_id", "condition", "soh_percent", "eol_at", "last_seen"]


@dataclass(frozen=True, slots=True)
class Selection:
    """Says which cells to list, in what order, and which page of them."""

    show: Show = "all"
    text: str = ""  # in the id, the type, the group or the note
    sort: Sort = "eol_at"
    descending: bool = False
    limit: int | None = None
    offset: int = 0
    cell_id: str | None = None
    group_name: str | None = None
