"""Real daemon processes that start quickly: each is forked from a server that has done the imports.

So are its first child processes. They are forked before the daemon has a thread or a database, and wait for a job.
"""

import json
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

_SERVER = multiprocessing.get_context("forkserver")
# More can be added until the first process starts.
PRELOADED = [
    "alembic.command",
    "filelock",
    "fadecast.cli.main",
    "fadecast.runtime.daemon",
    "fadecast.runtime.jobs",
    "fadecast.runtime.monitoring",
    "fadecast.runtime.worker",
    "fadecast.web.server",
]
_SERVER.set_forkserver_preload(PRELOADED)


class _Handle:
    """The parts of `subprocess.Popen` that the tests and the daemon use."""

    def __init__(self, process):
        process.start()
        self._process, self.pid, self.kill, self.terminate = process, process.pid, process.kill, process.terminate

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("fadecast", timeout)
        return self.poll()


class _Spare(_Handle):
    def __init__(self, others):
        (job_in, stdin), (stdout, job_out) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(stdin, "wb", 0), os.fdopen(stdout, "rb", 0)
        arguments = job_in, job_out, [*others, self]
        super().__init__(multiprocessing.get_context("fork").Process(target=_wait_for_job, args=arguments, daemon=True))
        os.close(job_in)
        os.close(job_out)


def _wait_for_job(job_in, job_out, spares):
    from fadecast.runtime import jobs

    for spare in spares:  # or they would not see the daemon's end of their pipes close
        spare.stdin.close()
    os.dup2(job_in, 0)
    os.dup2(job_out, 1)
    if line := os.fdopen(0, "rb", 0, closefd=False).readline():
        job = json.loads(line)
        Path("/proc/self/comm").write_text(job[0])  # for `Site.child`
        jobs._main(*job)


def _run(arguments, folder, environment, log_path, prepare, spare_count):
    from fadecast.cli.main import main
    from fadecast.runtime import children

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(log_path, os.O_WRONLY | os.O_APPEND), 2)
    exec(prepare, {})
    spares = []
    for _ in range(spare_count if arguments[2] == "run" and sys.platform == "linux" else 0):
        spares.append(_Spare(spares))

    def start_child(command, **options):
        with suppress(IndexError, OSError):
            spare = spares.pop()
            spare.stdin.write(json.dumps(command[command.index("fadecast.runtime.jobs") + 1 :]).encode() + b"\n")
            return spare
        return subprocess.Popen(command, **options)

    children.subprocess = mock.Mock(Popen=start_child, PIPE=subprocess.PIPE, TimeoutExpired=subprocess.TimeoutExpired)
    sys.argv = ["fadecast", *arguments]
    main()


class Forked(_Handle):
    """`prepare` is Python that runs first, and so holds in the first `spare_count` child processes too."""

    def __init__(self, arguments, folder, environment, log_path, prepare="", spare_count=5):
        log_path.touch()
        given = arguments, folder, environment, log_path, prepare, spare_count
        super().__init__(_SERVER.Process(target=_run, args=given))
