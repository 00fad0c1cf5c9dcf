"""Real daemon processes that start quickly: each is forked from a server that has done the imports."""

import multiprocessing
import os
import subprocess
import sys

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "alembic.command",
        "fadecast.cli.main",
        "fadecast.runtime.daemon",
        "fadecast.runtime.monitoring",
        "fadecast.web.server",
    ]
)


def _run(arguments, folder, environment, log_path):
    from fadecast.cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(log_path, os.O_WRONLY | os.O_APPEND), 2)
    sys.argv = ["fadecast", *arguments]
    main()


class Forked:
    """The parts of `subprocess.Popen` that the tests use."""

    def __init__(self, arguments, folder, environment, log_path):
        log_path.touch()
        self._process = _SERVER.Process(target=_run, args=(arguments, folder, environment, log_path))
        self._process.start()
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("fadecast", timeout)
        return self.poll()
