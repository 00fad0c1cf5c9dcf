"""The ways to filter and sort the list of cells. They stand apart so that `--help` can name them and load nothing."""

from typing import Literal

Show = Literal["all", "running", "dated", "undated", "ending", "quiet", "fast", "doubtful", "stopped", "ended"]
Sort = Literal["cell_id", "condition", "soh_percent", "eol_at", "last_seen"]
