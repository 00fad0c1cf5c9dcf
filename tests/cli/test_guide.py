"""The first-hour guide's commands, as they are written, in a folder with nothing but exports."""

import csv
import re
import shlex
import time
from dataclasses import replace

from fadecast.model.general.forecast import TOO_EARLY
from fadecast.samples import DAY_S
from fadecast.simulation.cycling import OXIDE_CELL, simulate
from support.data import PROJECT
from support.exports import export_text, write
from support.processes import Site

DAYS = 12


class NoSettings(Site):
    def command(self, *arguments):
        python, module, name, _, _, *rest = super().command(*arguments)
        return [python, module, name, *rest]


def test_the_guide_leads_from_exports_to_a_forecast(tmp_path):
    site = NoSettings(tmp_path)
    site.config.unlink()
    (tmp_path / "exports").mkdir()
    for number, ageing in enumerate((20, 21, 11, 12), 1):
        cell = replace(OXIDE_CELL, ageing=ageing, seed=number)
        samples = simulate(cell, time.time() // 60 * 60 - (DAYS + 1) * DAY_S, DAYS, step_s=120)
        write(tmp_path / f"exports/ch{number:02}.csv", export_text("Arbin, no units", samples))

    guide = (PROJECT / "docs/guide.md").read_text("utf-8")
    said = {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)).splitlines():
        program, *arguments = shlex.split(line.partition(" > ")[0])
        assert program == "fadecast"
        said[" ".join(arguments)] = site.run(*arguments).stdout

    cells = list(csv.DictReader(said["status --csv"].splitlines()))
    assert [(cell["group_name"], cell["warning"]) for cell in cells] == [("baseline", "")] * 2 + [
        ("additive", TOO_EARLY)
    ] * 2
    assert all(DAYS < float(cell["eol_day"]) < float(cell["eol_day_high"]) for cell in cells)
    assert "[cell_types." in said["show ch01"]
    assert said["compare"].index("additive") < said["compare"].index("baseline")
    assert all(f"ch0{number}" in said["status --show running"] for number in range(1, 5))
    assert "additive" in (tmp_path / "week.html").read_text("utf-8")
