"""What a child process runs: `python -m fadecast.runtime.jobs JOB`. Each job imports only what it needs."""

import gc
import json
import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from functools import partial
from queue import SimpleQueue

from fadecast.errors import FadecastError
from fadecast.logs import start_logging
from fadecast.runtime.children import collect_seldom
from fadecast.settings import Settings
from fadecast.workspace import open_lab

# How long a write waits for a lock. The worker reports the lock and tries again, but other jobs would lose their work.
_WORKER_LOCK_WAIT_S, _LOCK_WAIT_S = 5.0, 600.0


def _take_stream(standard: int) -> int:
    """Move a standard stream to a descriptor that no library will touch.

    On Windows, importing numpy hangs for as long as another thread is reading standard input.
    """
    private, nothing = os.dup(standard), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, standard)
    os.close(nothing)
    return private


def _listen(descriptor: int, lines: SimpleQueue[str], stop: threading.Event) -> None:
    """Queue the parent's lines. An empty one asks for a stop, and the end of the pipe ends this process."""
    with open(descriptor, "rb", buffering=0) as pipe:
        for line in pipe:
            if line == b"\n":
                stop.set()
            elif line.endswith(b"\n"):
                lines.put(line[:-1].decode())
    os._exit(1)  # the parent is gone; an open transaction rolls back


def _report(descriptor: int, text: str) -> None:
    """Tell the parent's `WorkerSupervisor` what the worker is doing."""
    with suppress(OSError):  # the parent is gone, which the listener will see
        os.write(descriptor, f"{text}\n".encode())


def _main(job: str, *arguments: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent stops its children in order
        signal.signal(number, signal.SIG_IGN)
    start_logging()
    collect_seldom()
    lines, stop = SimpleQueue[str](), threading.Event()
    threading.Thread(target=_listen, args=(_take_stream(0), lines, stop), daemon=True).start()
    settings = Settings.model_validate_json(lines.get())
    try:
        with open_lab(settings, wait_s=_WORKER_LOCK_WAIT_S if job == "worker" else _LOCK_WAIT_S) as lab:
            if job == "worker":
                from fadecast.runtime.worker import work

                work(lab, stop, partial(_report, _take_stream(1)), [int(key) for key in arguments])
            elif job == "extra-worker":
                from fadecast.runtime.extra_worker import run_extra_worker

                run_extra_worker(lab, stop)
            elif job == "catch-up":
                from fadecast.pipeline.plans import Depth
                from fadecast.pipeline.refresh import work_out

                while True:
                    asked = [json.loads(lines.get()) for _ in range(max(lines.qsize(), 1))]
                    depth = asked[-1][0]  # when the parent asks for forecasts, it has made all the curves
                    names = [name for wanted, part in asked if wanted == depth for name in part]
                    work_out(lab, names, Depth[depth], only_pending=True)
            else:
                from fadecast.lab.models.retraining import retrain_in_background

                retrain_in_background(lab, *arguments)
    except FadecastError as error:
        logging.getLogger("fadecast").error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _main(*sys.argv[1:])
    gc.freeze()  # the parent is waiting, and a last collection would only delay it
