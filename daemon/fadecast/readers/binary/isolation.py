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
LARGEST_FILE_MB = 500
MEMORY_MB, MEMORY_PER_FILE_MB = 400, 400  # a Neware file unpacks to more than a hundred times its size
CPU_S, CPU_S_PER_FILE_MB = 10, 60


@dataclass(frozen=True, slots=True)
class BinaryFormat:
    name: str  # with its article
    read: Callable[[Path, ReadOptions], list[Grid]]
    advice: str = "Copy it again, or export the test as text."  # for a file that cannot be read


_latest: dict[tuple[object, ...], list[Grid]] = {}  # one file's grids: a folder of them would not fit in memory


def binary_sheets(form: BinaryFormat, path: Path, options: ReadOptions) -> list[Sheet]:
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
        read = partial(_read_plainly, form, path, options)
        result = _in_child(read, form, status.st_size / MB) if sys.platform != "win32" else read()
        if isinstance(result, FadecastError):
            raise result
        grids = _latest[key] = result
    return grids


def _read_plainly(form: BinaryFormat, path: Path, options: ReadOptions) -> list[Grid] | FadecastError:
    try:
        return form.read(path, options)
    except FadecastError as error:
        return error
    except MemoryError:
        return _past_limit(form, path.stat().st_size / MB)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # anything from a failed assertion to a panic in Rust
        cause = str(error)[:200] or type(error).__name__
        return FadecastError(f"it is damaged or cut short, or is not {form.name} ({cause}). {form.advice}")


def _past_limit(form: BinaryFormat, size_mb: float) -> FadecastError:
    memory_mb, cpu_s = _allowance(size_mb)
    return FadecastError(
        f"it is damaged, or is past the limit for {form.name} of its size: {memory_mb:,} MB of memory and {cpu_s} s "
        f"to open. {form.advice}"
    )


def _allowance(size_mb: float) -> tuple[int, int]:
    return round(MEMORY_MB + MEMORY_PER_FILE_MB * size_mb), round(CPU_S + CPU_S_PER_FILE_MB * size_mb)


def _in_child(
    read: Callable[[], list[Grid] | FadecastError], form: BinaryFormat, size_mb: float
) -> list[Grid] | FadecastError:
    """Forked, since a fresh interpreter would take longer to start than most files take to read."""
    receiving, sending = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about threads: the child uses none of their locks
        child = os.fork()
    if not child:
        try:
            os.close(receiving)
            _confine(*_allowance(size_mb))
            with os.fdopen(sending, "wb") as pipe:
                pickle.dump(read(), pipe, pickle.HIGHEST_PROTOCOL)
        finally:
            os._exit(0)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            result: list[Grid] | FadecastError = pickle.load(pipe)
        return result
    except (EOFError, pickle.UnpicklingError, MemoryError):
        return _past_limit(form, size_mb)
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
    signal.alarm(30 * cpu_s)  # in case it waits for ever instead of working
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: cpu_s}
    with suppress(OSError):  # only Linux says how much is in use already
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        limits[resource.RLIMIT_DATA] = pages * resource.getpagesize() + memory_mb * MB
    for kind, limit in limits.items():
        soft, hard = resource.getrlimit(kind)
        resource.setrlimit(kind, (limit if soft == resource.RLIM_INFINITY else min(soft, limit), hard))
