"""Comparing groups, on made-up capacity tables whose lives are known."""

import json

import numpy as np
import pytest
from pydantic import ValidationError

from fadecast.errors import NotFoundError
from fadecast.lab.edits import cell_edits
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.queries.group_curves import overlay
from fadecast.lab.queries.groups import compare_groups
from fadecast.pipeline.refresh import work_out
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.settings import GroupRule
from support import cycles
from support.fade_curves import fading
from support.labs import add_table, load, receive, status, view


def add(lab, group, lives, until, has_days=True):
    for life in lives:
        curve = fading(life, points=120, seed=life).until(until)
        none = np.full(len(curve.age), np.nan)
        day, name = curve.age / 4 if has_days else none, f"{group}{life}"
        add_table(lab, CapacityCurve(name, group, curve.age, day, none, none, curve.percent, None))
        work_out(lab, [name])


def test_a_clear_difference_is_settled_early_and_stays_so_once_the_tests_stop(lab):
    add(lab, "weak", (380, 400, 420), until=350)
    add(lab, "strong", (1150, 1200, 1250), until=350)
    comparison = compare_groups(lab)
    [pair] = comparison.pairs
    assert (comparison.unit, pair.longer, pair.is_settled) == ("days", "strong", True)
    assert comparison.groups[1].median_life_low < 100 < comparison.groups[1].median_life_high
    assert comparison.channel_days == pytest.approx(sum(row["remaining_days"] for row in view(lab, "cell_status")))
    lines = overlay(lab, comparison.groups[1], "cycles")
    assert lines.age[-1] == lines.forecast_age[0] == pytest.approx(350, abs=4)
    assert lines.low[-1] < lines.mean[-1] < lines.high[-1] and lines.forecast_mean[-1] < 81 < lines.mean[-1]
    for cell_id in comparison.can_stop:
        cell_edits.set_stopped(lab, cell_id, True)
    after = compare_groups(lab)
    assert status(lab, "weak400")["state"] == "stopped"
    assert (after.pairs[0].longer, after.pairs[0].is_settled, after.channel_days) == ("strong", True, 0)


def test_like_groups_stay_open_and_a_table_with_no_days_is_compared_in_cycles(lab):
    add(lab, "a", (390, 410), until=300)
    add(lab, "b", (395, 408), until=300, has_days=False)
    add(lab, "c", (100,), until=300)
    comparison = compare_groups(lab)
    assert comparison.unit == "cycles" and [pair.is_settled for pair in comparison.pairs] == [False, True, True]
    assert not comparison.can_stop and len(compare_groups(lab, ["a", "c"]).can_stop) == 2
    with pytest.raises(NotFoundError):
        compare_groups(lab, ["a", "d"])


def test_a_reused_channel_does_not_lend_its_group_the_old_cells_life(any_lab):
    for name, lives in (("once", 1), ("twice", 2)):
        load(any_lab, name, cycles.draw(cycles.fading(1.07, 0.85, 80) * lives))
        cell_edits.set_group(any_lab, [name], name)
    groups = {group.name: group for group in compare_groups(any_lab).groups}
    assert groups["twice"].median_life is None and not overlay(any_lab, groups["twice"], "days").age
    assert view(any_lab, "group_status", "group_name")[1]["median_eol_day"] is None
    cell_edits.split(any_lab, "twice", "old", None)
    lives = {group.name: group.median_life for group in compare_groups(any_lab).groups}
    assert lives["twice"] == pytest.approx(lives["once"], rel=0.03)


def test_the_view_agrees_with_the_comparison(any_lab):
    add(any_lab, "mixed", (200, 330, 400, 450, 900), until=350)
    add(any_lab, "early", (20, 4000, 5000), until=30)  # the one that has ended does not speak for the others
    cell_edits.set_excluded(any_lab, "mixed900", True)
    cell_edits.set_stopped(any_lab, "mixed450", True)
    early, mixed = view(any_lab, "group_status", "group_name")
    assert [mixed[f"{kind}_count"] for kind in ("cell", "running", "ended", "stopped")] == [5, 2, 2, 1]
    for unit in ("day", "cycle"):
        first, second = compare_groups(any_lab, unit=f"{unit}s").groups
        assert second.median_life is early[f"median_eol_{unit}"] is None and first.counted == 4
        for end in ("", "_low", "_high"):
            assert mixed[f"median_eol_{unit}{end}"] == pytest.approx(getattr(first, f"median_life{end}"))


@pytest.mark.parametrize(
    "remove", [lambda lab: undo_import(lab, 2, print), lambda lab: cell_edits.delete(lab, "g200", print)]
)
def test_a_forecast_stops_leaning_on_a_replicate_that_is_removed(lab, remove):
    add(lab, "g", (400,), until=120)
    alone = status(lab, "g400")["eol_cycle"]
    add(lab, "g", (200,), until=300)
    work_out(lab, ["g400"])
    assert status(lab, "g400")["eol_cycle"] != alone
    remove(lab)
    assert status(lab, "g400")["eol_cycle"] == alone


def test_a_live_cell_gets_its_group_from_a_pattern(make_lab):
    lab = make_lab(groups=[{"pattern": "*_{group}_ch[0-9]", "name": "lot {group}"}])
    receive(lab, {"time": 1_767_225_600, "current": 1, "voltage": 3.3}, topic="fadecast/cells/rig_04_ch1/samples")
    assert status(lab, "rig_04_ch1")["group_name"] == "lot 04"
    with pytest.raises(ValidationError, match="give a name"):
        GroupRule(pattern="a*")


def test_the_command_follows_new_patterns_and_keeps_names_as_text(make_site, make_lab):
    site = make_site()
    lab = make_lab(site.settings.storage.url)
    add(lab, None, (100, 900), until=300)
    assert "No cell is in a group" in site.run("compare").stdout
    site.config.write_text(site.config.read_text() + '[[groups]]\npattern = "None{group}"\nname = "[b]{group}"')
    [pair] = json.loads(site.run("compare", "--json").stdout)["pairs"]
    assert (pair["longer"], pair["shorter"], pair["is_settled"]) == ("[b]900", "[b]100", True)
    assert "[b]900. Stopping their running tests frees" in site.run("compare").stdout
