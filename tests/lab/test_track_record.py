"""A scored forecast used nothing later than its moment, of any cell, and no model that was fitted to its own cell."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.edits import cell_edits, corrections
from fadecast.lab.imports.importer import Importer
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.models import stored_models
from fadecast.model.piecewise.model_file import to_bytes
from fadecast.pipeline import cell_config
from fadecast.pipeline.refresh import changing, refresh
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import DAY_S, join_samples
from fadecast.simulation.cycling import simulate
from fadecast_storage import peer_curves
from support.cycles import START_S, Cycle, draw
from support.fleets import FLEET, fleet_model
from support.labs import LFP, add_table, status, view

TYPES = {"t": {"min_voltage": 2.0, "max_voltage": 3.6}}
ROWS, A_DAY = 60, 6  # cycles
MOMENT_S = START_S + 7 * DAY_S
FUTURES = {  # what becomes of the capacities after the moment
    "fades on": lambda ah: ah,
    "falls off": lambda ah: ah * np.linspace(0.99, 0.6, len(ah)),
    "is swapped": lambda ah: np.linspace(1.08, 0.8, len(ah)),
    "stands still": lambda ah: np.full(len(ah), ah[0]),
    "hardly differs": lambda ah: ah * 0.9999,  # so that a table keeps its life, and has its backtests at the same rows
}
SAID = "basis", "soh_percent", "eol_day", "eol_day_low", "eol_day_high", "eol_cycle", "knee_day", "warning"


def life(number, future="fades on"):
    """The time and the capacity of each cycle. Cells start up to three days apart."""
    rng = np.random.default_rng(number)
    time_s = START_S + rng.uniform(0, 3 * DAY_S) + np.arange(ROWS) * DAY_S / A_DAY
    ah = 1.07 * (1 - rng.uniform(0.25, 0.5) * np.linspace(0, 1, ROWS) ** rng.uniform(1, 1.5))
    ah[time_s > MOMENT_S] = FUTURES[future](ah[time_s > MOMENT_S])
    return time_s, ah


def table(name, time_s, ah, group="g", is_dated=True):
    blank = np.full(len(ah), np.nan)
    days = ((time_s - time_s[0]) / DAY_S, time_s) if is_dated else (blank, blank)
    return CapacityCurve(name, group, np.arange(1.0, len(ah) + 1), *days, blank, ah, None)


def add_samples(lab, name, time_s, ah):
    cycles = [draw([Cycle(one, rest_s=600)], at_s, 400) for at_s, one in zip(time_s, ah, strict=True)]
    Importer(lab, []).add_samples(name, [join_samples(cycles)])


def forecasts_until(lab, starts_s, until_s):
    rows = view(lab, "forecast_history")
    return {
        (row["cell_id"], round(row["day"], 6)): [row[name] for name in SAID]
        for row in rows
        if row["cell_id"] in starts_s and starts_s[row["cell_id"]] + row["day"] * DAY_S <= until_s
    }


@pytest.mark.parametrize("table_count", [3, 16], ids=["few", "more replicates than places"])
def test_no_forecast_up_to_a_moment_moves_when_all_that_follows_changes(make_lab, table_count):
    lives, said = {f"s{n}": n for n in range(2)} | {f"t{n}": n for n in range(2, 2 + table_count)}, []
    for is_changed in (False, True):
        lab, curves = make_lab(cell_types=TYPES), []
        for name, n in lives.items():
            time_s, ah = life(n, list(FUTURES)[1 + n % 4] if is_changed else "fades on")
            add_samples(lab, name, time_s, ah) if name[0] == "s" else curves.append(table(name, time_s, ah))
        if is_changed:  # a cell that begins later, and one of which nobody knows when it ran
            time_s, ah = life(99)
            curves += [table("later", time_s + 7 * DAY_S, ah), table("undated", time_s, ah, is_dated=False)]
        Importer(lab, []).add_tables(curves)
        cell_edits.set_group(lab, ["s0"], "g")
        if is_changed:
            corrections.ignore(lab, "t2", [ROWS - 5])
        said.append(forecasts_until(lab, {name: life(n)[0][0] for name, n in lives.items()}, MOMENT_S))
    # A table's backtests are at shares of its life, so the two labs have only some of those in common.
    common = said[0].keys() & said[1].keys()
    assert {key for key in said[0] if key[0][0] == "s"} < common
    assert sum(said[0][key][0] == "trend" for key in common) > 12
    assert {key: said[1][key] for key in common} == {key: said[0][key] for key in common}


@pytest.mark.parametrize(
    "add_peer", [add_samples, lambda lab, *peer: add_table(lab, table(*peer))], ids=["samples", "table"]
)
def test_a_dated_peers_past_does_move_backtests(make_lab, add_peer):
    lab, (time_s, ah) = make_lab(cell_types=TYPES), life(2)
    add_table(lab, table("c", *life(1)))
    refresh(lab)
    alone = view(lab, "track_record", cell_id="c")
    add_peer(lab, "peer", time_s - 20 * DAY_S, ah)
    refresh(lab)
    helped = view(lab, "track_record", cell_id="c")
    assert [row["is_backtest"] for row in helped] == [1] * 4
    assert all(ours["eol_cycle"] != theirs["eol_cycle"] for ours, theirs in zip(alone, helped, strict=True))


def test_an_undated_peer_helps_the_present_forecast_and_no_past_one(lab):
    time_s, ah = life(1)
    add_table(lab, table("c", time_s[:25], ah[:25]))
    refresh(lab)
    present, past = status(lab)["eol_cycle"], view(lab, "forecast_history", cell_id="c")
    add_table(lab, table("peer", *life(2), is_dated=False))
    refresh(lab)
    assert status(lab)["eol_cycle"] != present and view(lab, "forecast_history", cell_id="c") == past


def test_backtests_follow_a_correction_of_a_peers_past_and_its_undoing(make_lab):
    time_s, ah = life(2)
    wrong = table("peer", time_s - 20 * DAY_S, ah)
    right, labs = replace(wrong, capacity=ah * np.linspace(1, 0.9, ROWS)), [make_lab(), make_lab()]
    for lab, peer in zip(labs, (wrong, right), strict=True):
        Importer(lab, []).add_tables([table("c", *life(1)), peer])
        refresh(lab)
    with_wrong, with_right = (view(lab, "track_record", cell_id="c") for lab in labs)
    add_table(labs[0], right, replace=True)
    refresh(labs[0])
    assert view(labs[0], "track_record", cell_id="c") == with_right != with_wrong
    undo_import(labs[0], 2, print)
    assert view(labs[0], "track_record", cell_id="c") == with_wrong


def test_a_peer_that_only_grows_keeps_its_past(make_lab):
    """Or each of its windows would have all other cells' backtests made again."""
    lab, (time_s, ah), pasts = make_lab(cell_types=TYPES), life(1), []
    for count in (12, 20, 33, ROWS):
        add_samples(lab, "s", time_s[:count], ah[:count])
        add_table(lab, table("t", time_s[:count], ah[:count]))
        refresh(lab)
        with lab.db.read() as connection:
            pasts.append({one.cell_id: one.origin for one in peer_curves.list_peers(connection, "t")})
    assert len(pasts[0]) == 2 and pasts == [pasts[0]] * 4


@pytest.mark.xdist_group("model")
@pytest.mark.parametrize("source", ["trained", "imported"])
def test_a_model_is_not_scored_on_a_cell_that_it_was_fitted_to(make_lab, source):
    lab = make_lab(cell_types={"t": LFP})
    for name, cell in (("seen", FLEET[0]), ("unseen", FLEET[20])):
        Importer(lab, []).add_samples(name, [simulate(cell, START_S, None, 60)])
    refresh(lab)
    with changing(lab) as connection:
        model_id = cell_config.add_model(connection, "t", to_bytes(fleet_model()), source)
    stored_models.activate(lab, model_id, "t")
    for name in ("seen", "unseen"):
        corrections.set_same(lab, name)  # any correction has the backtests made again
    rows = [row for row in view(lab, "track_record") if row["model_id"] == model_id and not row["trained_on"]]
    # Here it was fitted after both had ended. From another lab, it can still be scored on cells that it never saw.
    assert {row["cell_id"] for row in rows} == (set() if source == "trained" else {"unseen"})
    assert {row["cell_id"] for row in view(lab, "track_record")} == {"seen", "unseen"}


def test_a_later_pause_does_not_let_a_tables_backtests_see_later_peers(lab):
    time_s, ah = life(1)
    on_test = table("c", time_s, ah)
    add_table(lab, replace(on_test, time_s=time_s + 100 * DAY_S * (np.arange(ROWS) > ROWS - 5)))
    refresh(lab)
    alone = view(lab, "track_record", cell_id="c")
    add_table(lab, table("peer", life(2)[0] + 30 * DAY_S, life(2)[1]))
    refresh(lab)
    assert alone and view(lab, "track_record", cell_id="c") == alone
