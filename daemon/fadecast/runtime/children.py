"""Starting child processes. What they run is in `jobs`.

Each reads the settings from its standard input and ends when that closes, so none outlives a parent that was killed.
"""

import gc
import io
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from fadecast.pipeline.plans import Depth
from fadecast.pipeline.refresh import refresh, work_out
from fadecast.settings import Settings
from fadecast.workspace import Lab

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def collect_seldom() -> None:
    """Run the garbage collector less often. By default it goes over a long history's rows again and again."""
    gc.set_threshold(20_000)


class ChildProcess:
    """A process that runs one of the `jobs`. With `listen`, the caller must read `lines`, or the child blocks."""

    def __init__(self, settings: Settings, job: str, *arguments: str, listen: bool = False) -> None:
        command = [sys.executable, "-P", "-m", "fadecast.runtime.jobs", job, *arguments]
        pipe, env = subprocess.PIPE, os.environ | _ONE_THREAD
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe if listen else None, env=env, bufsize=0)
        self.send_line(settings.model_dump_json())

    def send_line(self, line: str) -> None:
        """Write a line to the child's standard input."""
        assert self.process.stdin is not None
        with suppress(OSError):  # it has died, which its owner will see
            self.process.stdin.write(f"{line}\n".encode())

    def lines(self) -> Iterator[bytes]:
        """Yield the lines of the child's standard output until it ends."""
        assert isinstance(self.process.stdout, io.RawIOBase)
        with io.BufferedReader(self.process.stdout) as pipe:
            yield from pipe

    def stop(self, grace_s: float) -> None:
        """Ask the child to stop, and kill it if it has not done so after `grace_s` seconds."""
        self.send_line("")  # an empty line asks for a stop
        try:
            self.process.wait(grace_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


@contextmanager
def catching_up(lab: Lab) -> Iterator[Callable[[str], None]]:
    """Give an import a function that takes cell ids, and have all those cells up to date when the block ends.

    A second process starts on them meanwhile, from the first. This one then goes through them from the last, so it
    never depends on the other, and passes quickly over what that has done. Forecasts that rest on other cells are made
    last, so that the order of the files has no bearing on them.
    """
    names: list[str] = []
    with ExitStack() as stack:
        other: ChildProcess | None = None

        def share(cell_ids: list[str], depth: Depth) -> None:
            nonlocal other
            if len(names) > 1 and other is None and (os.cpu_count() or 1) > 1:
                other, cell_ids = ChildProcess(lab.settings, "catch-up"), names
                stack.callback(other.stop, 0.0)
            if other:
                other.send_line(json.dumps([depth.name, cell_ids]))

        def add(cell_id: str) -> None:
            names.append(cell_id)
            share([cell_id], Depth.CURVES)

        yield add
        work_out(lab, names[::-1], Depth.CURVES, only_pending=True)
        share(names, Depth.ALL)
        work_out(lab, names[::-1], Depth.ALL, only_pending=True)
    refresh(lab)
