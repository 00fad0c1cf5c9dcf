"""Why a file cannot be read, and which of those reasons are no failure."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fadecast.errors import FadecastError


@dataclass(frozen=True, slots=True)
class Question:
    """An option that a file needs before it can be read."""

    option: str  # such as --unit or --date-order
    role: str  # such as capacity, for --unit and --column
    choices: tuple[str, ...]
    guess: str | None = None  # the likeliest choice, if there is one


class ReadError(FadecastError):
    """A file cannot be read, at least until its `questions` are answered."""

    def __init__(self, text: str, *questions: Question) -> None:
        super().__init__(text)
        self.questions = questions


class UnfinishedError(ReadError):
    """The file cannot be read as it stands, but more rows could change that."""


class NoSamplesError(ReadError):
    """The file is sound, but holds something other than samples."""


class NoHeaderError(UnfinishedError):
    """The file's headings are not understood."""


class UnnamedSamplesError(NoHeaderError):
    """The file has a current or a voltage, so it is a test's records although other headings are not understood."""


class NotDataError(NoHeaderError):
    """Nothing in the file suggests a test's data, or even a table."""


class OtherTableError(NotDataError):
    """The file is a table of something else, such as a schedule."""


def combine_errors(errors: Sequence[FadecastError], kind: type[ReadError] | None = None) -> ReadError:
    """Make one error that says all of them, so that the user can give every missing option in one more run."""
    kind = kind or (UnfinishedError if all(isinstance(one, UnfinishedError) for one in errors) else ReadError)
    asked = [one.questions if isinstance(one, ReadError) else () for one in errors]
    texts = [str(one) for n, one in enumerate(errors) if not asked[n] or asked.index(asked[n]) == n]
    return kind(" Also, ".join(dict.fromkeys(texts)), *dict.fromkeys(one for own in asked for one in own))


def pass_over_note(error: FadecastError, file: Path, depth: int) -> str | None:
    """Say why a file that gave this error is passed over, or return None if it is a failure.

    `depth` is 1 at the top of a folder, and 0 for a file that the user named. Folders often hold notes and lists, and
    their subfolders results of any kind. But a CSV file at the top that is not even a table is a failed export.
    """
    if isinstance(error, NotDataError):
        is_failed_export = file.suffix.lower() in (".csv", ".tsv") and not isinstance(error, OtherTableError)
        is_harmless = depth > 1 or (depth == 1 and not is_failed_export)
        return "passed over: it holds no samples or capacities." if is_harmless else None
    is_other_result = isinstance(error, NoHeaderError) and depth > 1 and not isinstance(error, UnnamedSamplesError)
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
