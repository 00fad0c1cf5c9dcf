"""What Windows would trip over, shown here by making the same conditions."""

import mimetypes
import os
import subprocess
import sys

import httpx

from fadecast.web.server import start_web
from support.cycles import sample
from support.labs import load
from support.processes import free_port


def test_redirected_output_takes_any_text_whatever_the_code_page(make_site, make_lab):
    site = make_site()
    load(make_lab(site.settings.storage.url), "Łódź-電池", sample(1.7e9))
    done = subprocess.run(site.command("status"), env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0 and "Łódź-電池" in done.stdout.decode()


def test_no_thread_of_a_child_process_reads_standard_input_itself(make_site):
    """There, that would hang the import of numpy."""
    job = (
        "import os; from fadecast.runtime import jobs\n"
        "jobs.open_lab = lambda *_, **__: os._exit(7 * os.path.samestat(os.fstat(0), os.stat(os.devnull)))\n"
        "jobs._main('worker')"
    )
    with subprocess.Popen([sys.executable, "-c", job], stdin=subprocess.PIPE, bufsize=0) as child:
        child.stdin.write(make_site().settings.model_dump_json().encode() + b"\n")
        assert child.wait(60) == 7


def test_scripts_are_served_as_scripts_whatever_the_system_says(make_lab):
    mimetypes.add_type("text/plain", ".js")
    server = start_web(make_lab(web={"port": free_port()}), None)
    answer = httpx.get(f"{server.address}static/live.js", trust_env=False, timeout=60)
    server.stop()
    assert answer.headers["content-type"].startswith("text/javascript")
