"""Opening a binary file in a process of its own, so that a damaged one costs only that file.

The libraries trust the lengths that a file states. A wrong one can make them crash, loop or ask for gigabytes.
"""

import faulthandler
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.readers.columns.sheet import Grid, Sheet, sheet_of
from fadecast.readers.recording import ReadOptions

MB = 1_000_000
LARGEST_FILE_MB = 500  # the libraries hold a whole file in memory
MEMORY_MB, MEMORY_PER_FILE_MB = 400, 400  # a Neware file unpacks to more than a hundred times its size
CPU_S, CPU_S_PER_FILE_MB = 10, 60  # generous, since they are only to stop an endless loop
_WAIT_PER_CPU_S = 30  # a child that waits for ever uses no processor time, so the clock limits it too


@dataclass(frozen=True, slots=True)
class BinaryFormat:
    """How one kind of file is read whole, and what messages say of it."""

    name: str  # with its article
    read: Callable[[Path, ReadOptions], list[Grid]]
    advice: str = "Copy it again, or export the test as text."  # for a file that cannot be read


_Outcome = list[Grid] | FadecastError | None  # None if the reading crashed or passed a limit
_latest: dict[tuple[object, ...], list[Grid]] = {}  # one file's grids: a folder of them would not fit in memory


def binary_sheets(form: BinaryFormat, path: Path, options: ReadOptions) -> list[Sheet]:
    """Open a file's sheets within limits on memory and time. It is read again if another was opened in between."""

    def grid(name: str) -> Grid:
        if found := next((grid for grid in _grids(form, path, options) if grid.name == name), None):
            return found
        raise FadecastError("it changed while it was being read. Try again.")

    return [sheet_of(partial(grid, one.name), path.stat().st_mtime) for one in _grids(form, path, options)]


def _grids(form: BinaryFormat, path: Path, options: ReadOptions) -> list[Grid]:
    status = path.stat()
    if status.st_size > LARGEST_FILE_MB * MB:
        raise FadecastError(f"it is {form.name} of over {LARGEST_FILE_MB} MB, the limit. Export the test as text.")
    key = path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, repr(options)
    if (grids := _latest.get(key)) is None:
        _latest.clear()
        read, size_mb = partial(_read_or_error, form, path, options), status.st_size / MB
        memory_mb, cpu_s = round(MEMORY_MB + MEMORY_PER_FILE_MB * size_mb), round(CPU_S + CPU_S_PER_FILE_MB * size_mb)
        result = _in_child(read, memory_mb, cpu_s) if sys.platform != "win32" else read()
        if result is None:
            raise FadecastError(
                f"it is damaged, or is past the limit for {form.name} of its size: {memory_mb:,} MB of memory and "
                f"{cpu_s} s to open. {form.advice}"
            )
        if isinstance(result, FadecastError):
            raise result
        grids = _latest[key] = result
    return grids


def _read_or_error(form: BinaryFormat, path: Path, options: ReadOptions) -> _Outcome:
    try:
        return form.read(path, options)
    except FadecastError as error:
        return error
    except MemoryError:
        return None
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # anything from a failed assertion to a panic in Rust
        cause = str(error)[:200] or type(error).__name__
        return FadecastError(f"it is damaged or cut short, or is not {form.name} ({cause}). {form.advice}")


def _in_child(read: Callable[[], _Outcome], memory_mb: int, cpu_s: int) -> _Outcome:
    """Read in a forked process, since a fresh interpreter would take longer to start than most files take to read."""
    receiving, sending = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It is about threads, whose locks the child never uses.
        child = os.fork()
    if not child:
        try:
            os.close(receiving)
            _confine(memory_mb, cpu_s)
            with os.fdopen(sending, "wb") as pipe:
                pickle.dump(read(), pipe, pickle.HIGHEST_PROTOCOL)
        finally:
            os._exit(0)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            result: _Outcome = pickle.load(pipe)
        return result
    except (EOFError, pickle.UnpicklingError, MemoryError):
        return None
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _confine(memory_mb: int, cpu_s: int) -> None:
    import resource

    faulthandler.disable()
    warnings.simplefilter("ignore")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_WAIT_PER_CPU_S * cpu_s)
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: cpu_s}
    with suppress(OSError):  # Only Linux says how much is in use already.
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        limits[resource.RLIMIT_DATA] = pages * resource.getpagesize() + memory_mb * MB
    for kind, limit in limits.items():
        soft, hard = resource.getrlimit(kind)
        resource.setrlimit(kind, (limit if soft == resource.RLIM_INFINITY else min(soft, limit), hard))
