"""Why a file cannot be read, and which of those reasons are no failure."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fadecast.errors import FadecastError


class UnfinishedError(FadecastError):
    """The file cannot be read as it stands, but more rows could change that."""


class NoSamplesError(FadecastError):
    """The file is sound, but holds something other than samples."""


class NoHeaderError(UnfinishedError):
    """The file's headings are not understood. `has_records` says that its rows look like samples all the same."""

    def __init__(self, text: str, has_records: bool = False, is_table: bool = False) -> None:
        super().__init__(text)
        self.has_records, self.is_table = has_records, is_table


class NotDataError(NoHeaderError):
    """Nothing in the file suggests a test's data. It may be notes or, if `is_table`, a schedule or a list of cells."""


def combine_errors(errors: Sequence[FadecastError]) -> FadecastError:
    """Make one error that says all of them, so that the user can give every missing option in one more run."""
    kind = UnfinishedError if all(isinstance(one, UnfinishedError) for one in errors) else FadecastError
    return kind(" Also, ".join(dict.fromkeys(map(str, errors))))


def pass_over_note(error: FadecastError, file: Path, depth: int) -> str | None:
    """Say why a file that gave this error is passed over, or return None if it is a failure.

    `depth` is 1 at the top of a folder, and 0 for a file that the user named. Folders often hold notes and lists, and
    their subfolders results of any kind. But a CSV file at the top that is not even a table is a failed export.
    """
    if isinstance(error, NotDataError):
        is_harmless = depth > 1 or (depth == 1 and (error.is_table or file.suffix.lower() not in (".csv", ".tsv")))
        return "passed over: it holds no samples or capacities." if is_harmless else None
    is_other_result = isinstance(error, NoHeaderError) and depth > 1 and not error.has_records
    return f"passed over: {error}" if is_other_result or isinstance(error, NoSamplesError) else None


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what the file system, gzip, zip, pyarrow and h5py raise for a bad file into a message for the user."""
    try:
        yield
    except (OSError, EOFError, KeyError, ValueError, OverflowError, RuntimeError, zipfile.BadZipFile, zlib.error) as e:
        if isinstance(e, OSError) and e.filename:
            raise FadecastError(f"cannot open it: {e.strerror}.") from None
        raise FadecastError(f"it is damaged or cut short ({e}). Copy or export it again.") from None
