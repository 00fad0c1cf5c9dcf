"""Child processes. Each reads the settings from its standard input and ends when that closes,
so none outlives a parent that was killed."""

import gc
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue

from fadecast.errors import FadecastError
from fadecast.logs import start_logging
from fadecast.settings import Settings

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Child:
    def __init__(self, settings: Settings, job: str, *arguments: str) -> None:
        command = [sys.executable, "-P", "-m", __name__, job, *arguments]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | _ONE_THREAD, bufsize=0)
        self.tell(settings.model_dump_json())

    def tell(self, line: str) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):  # it has died, which its owner will see
            self.process.stdin.write(f"{line}\n".encode())

    def stop(self, grace_s: float) -> None:
        self.tell("")
        try:
            self.process.wait(grace_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def _listen(lines: SimpleQueue[str], stop: threading.Event) -> None:
    """An empty line asks for a stop."""
    with open(0, "rb", buffering=0, closefd=False) as pipe:
        for line in pipe:
            if line == b"\n":
                stop.set()
            elif line.endswith(b"\n"):
                lines.put(line[:-1].decode())
    os._exit(1)  # the parent is gone; an open transaction rolls back


def _main(job: str, *arguments: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent stops its children in order
        signal.signal(number, signal.SIG_IGN)
    start_logging()
    lines, stop = SimpleQueue[str](), threading.Event()
    threading.Thread(target=_listen, args=(lines, stop), daemon=True).start()
    settings = Settings.model_validate_json(lines.get())
    from fadecast.service.lab import open_lab

    try:
        with open_lab(settings, wait_s=5.0 if job == "worker" else 600.0) as lab:
            if job == "worker":
                from fadecast.service.worker import work

                work(lab, stop)
            elif job == "catch-up":
                from fadecast.service.pipeline import catch_up

                while True:
                    catch_up(lab, lines.get())
            else:
                from fadecast.service.retraining import retrain_in_background

                retrain_in_background(lab, *arguments)
    except FadecastError as error:
        logging.getLogger("fadecast").error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _main(*sys.argv[1:])
    gc.freeze()  # the parent is waiting, and a last collection would only delay it
