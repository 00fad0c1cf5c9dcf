"""Why a file cannot be read, and which reasons are no failure."""

from collections.abc import Sequence
from pathlib import Path

from fadecast.errors import FadecastError


class UnfinishedError(FadecastError):
    """The file cannot be read as it stands, but more rows could settle the matter."""


class NoSamplesError(FadecastError):
    """The file is sound, but holds something other than samples."""


def ask_all(questions: Sequence[FadecastError]) -> FadecastError:
    """One error that says all of them."""
    kind = UnfinishedError if all(isinstance(one, UnfinishedError) for one in questions) else FadecastError
    return kind(" Also, ".join(dict.fromkeys(map(str, questions))))


class NoHeaderError(UnfinishedError):
    has_records = False  # it looks like samples, but for a heading


class NotDataError(NoHeaderError):
    """Nothing in it suggests a test's data. It may be notes, a schedule or a list of cells."""

    def __init__(self, text: str, is_table: bool = False) -> None:
        super().__init__(text)
        self.is_table = is_table


def is_stray(error: FadecastError, file: Path, depth: int) -> bool:
    """Whether a file that gave this error is to be passed over. `depth` is 1 at the top of a folder, 0 if named.

    Notes and lists lie about in folders, and results of any kind in their subfolders. But a CSV file at the top
    that is not even a table is a failed export.
    """
    if isinstance(error, NotDataError):
        return depth > 1 or (depth == 1 and (error.is_table or file.suffix.lower() not in (".csv", ".tsv")))
    if isinstance(error, NoHeaderError):
        return depth > 1 and not error.has_records
    return isinstance(error, NoSamplesError)


def why_passed_over(error: FadecastError) -> str:
    return "passed over: " + ("it holds no samples or capacities." if isinstance(error, NotDataError) else str(error))
