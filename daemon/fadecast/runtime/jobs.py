"""What a child process runs: `python -m fadecast.runtime.jobs JOB`. Each job imports only what it needs."""

import gc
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
from fadecast.settings import Settings
from fadecast.workspace import open_lab

# More than a long history takes. With the default, each cell's rows are looked over again and again while it is read.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def _take(standard: int) -> int:
    """Move a standard stream to a descriptor that no library will touch.

    On Windows, importing numpy hangs for as long as another thread is reading standard input.
    """
    private, nothing = os.dup(standard), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, standard)
    os.close(nothing)
    return private


def _listen(descriptor: int, lines: SimpleQueue[str], stop: threading.Event) -> None:
    """An empty line asks for a stop."""
    with open(descriptor, "rb", buffering=0) as pipe:
        for line in pipe:
            if line == b"\n":
                stop.set()
            elif line.endswith(b"\n"):
                lines.put(line[:-1].decode())
    os._exit(1)  # the parent is gone; an open transaction rolls back


def _report(descriptor: int, text: str) -> None:
    """See `supervisor`."""
    with suppress(OSError):  # the parent is gone, which the listener will see
        os.write(descriptor, f"{text}\n".encode())


def _main(job: str, *arguments: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent stops its children in order
        signal.signal(number, signal.SIG_IGN)
    start_logging()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    lines, stop = SimpleQueue[str](), threading.Event()
    threading.Thread(target=_listen, args=(_take(0), lines, stop), daemon=True).start()
    settings = Settings.model_validate_json(lines.get())
    try:
        with open_lab(settings, wait_s=5.0 if job == "worker" else 600.0) as lab:
            if job == "worker":
                from fadecast.runtime.worker import work

                work(lab, stop, partial(_report, _take(1)), [int(key) for key in arguments])
            elif job == "assistant":
                from fadecast.runtime.extra_worker import assist

                assist(lab, stop)
            elif job == "catch-up":
                from fadecast.pipeline.update import catch_up

                while True:
                    catch_up(lab, lines.get(), defer=True)
            else:
                from fadecast.lab.models.retraining import retrain_in_background

                retrain_in_background(lab, *arguments)
    except FadecastError as error:
        logging.getLogger("fadecast").error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _main(*sys.argv[1:])
    gc.freeze()  # the parent is waiting, and a last collection would only delay it
