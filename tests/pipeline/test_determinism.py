"""The same samples give the same results, however they arrive."""

import tempfile
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import event

from fadecast.pipeline.refresh import work_out
from fadecast.samples import join_samples
from fadecast.simulation.cycling import OXIDE_CELL, SimulatedCell, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S, Cycle, draw, fading, sample
from support.labs import load, results, settings_for, store_samples, view


@cache
def awkward_cell():
    """Pauses, odd cycles, equal time stamps, wrong clocks, an end of life, and a new cell on the channel."""
    odd = [Cycle(0.5, bottom_v=3.0), Cycle(1.08, amps=0.08), Cycle(gap_s=100_000), Cycle(rest_s=50_000)]
    cycles = draw([*fading(1.07, 1.05, 15), *odd, *fading(1.04, 0.85, 40), *[1.07] * 20], START_S + 30_000, 200)
    ties = [sample(cycles.time_s[at], 0.5) for at in range(0, len(cycles), 150)]
    return join_samples([cycles, *ties, sample(12.0), sample(START_S + 1e8), sample(START_S + 86_400)])


def outcome(batches, restarts=()):
    with tempfile.TemporaryDirectory() as folder:
        lab_settings = settings_for(f"sqlite:///{folder}/lab.db")
        for session in np.split(np.arange(len(batches)), sorted(restarts)):
            with open_lab(lab_settings) as lab:
                for number in session:
                    store_samples(lab, "c", awkward_cell()[batches[number]])
                    if number % 4:  # some batches pile up before they are worked out
                        work_out(lab, ["c"])
        with open_lab(lab_settings) as lab:
            work_out(lab, ["c"])
            return results(lab)


@cache
def undisturbed():
    return outcome([np.arange(len(awkward_cell()))])


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(2, 14), st.sampled_from([0, 0.002, 0.05, 1]), st.booleans())
def test_order_batch_size_repeats_and_restarts_change_nothing(seed, batch_count, late_share, shuffle):
    rng, time_s = np.random.default_rng(seed), awkward_cell().time_s
    late = rng.random(len(time_s)) < late_share
    order = np.argsort(np.where(late, rng.permutation(time_s), time_s))
    batches = np.split(order, np.sort(rng.integers(0, len(order), batch_count - 1)))
    batches += [batches[rng.integers(len(batches))], rng.choice(order, 50)]
    if shuffle:
        batches = [batches[at] for at in rng.permutation(len(batches))]
    assert len(undisturbed()["window_features"]) > 8
    assert outcome(batches, rng.integers(0, len(batches), 2)) == undisturbed()


def test_sample_by_sample_across_a_window_edge_changes_nothing():
    order = np.argsort(awkward_cell().time_s)
    edge = int(np.searchsorted(awkward_cell().time_s[order], START_S + 43_200))
    singles = [order[at : at + 1] for at in (edge + 2, edge - 2, edge + 1, edge - 1, edge)]
    assert outcome([order[: edge - 2], order[edge + 3 :], order[:0], order[:0], order[:0], *singles]) == undisturbed()


def test_a_forecast_uses_nothing_after_its_day(lab):
    samples = simulate(SimulatedCell(), START_S + 5000)
    load(lab, "whole", samples)
    history = results(lab, "whole")["forecast_history"]
    for day in (3.2, 11.0, 19.7):
        now = load(lab, f"until {day}", samples[samples.time_s <= samples.time_s[0] + day * 86_400])
        known = [row for row in history if row["day"] < day]
        assert results(lab, f"until {day}")["forecast_history"] == known
        assert now["eol_day"] == known[-1]["eol_day"] is not None


def test_a_new_sample_costs_the_same_rows_however_long_the_history(lab):
    samples, counts = simulate(SimulatedCell(), START_S, 20.2, 60), []

    def count(_connection, cursor, *_):
        def counted(_cursor, row):
            counts[-1] += 1
            return row

        cursor.row_factory = counted

    young = samples[samples.time_s > START_S + 18 * 86_400]
    for name, history in (("young", young), ("old", samples)):
        load(lab, name, history[:-1])
    event.listen(lab.db.engine, "before_cursor_execute", count)
    for name in ("young", "old"):
        counts.append(0)
        load(lab, name, samples[-1:])
    assert 0 < counts[0] == counts[1] < len(view(lab, "window_features", cell_id="old"))


@pytest.mark.parametrize("cell", [SimulatedCell(ageing=4), OXIDE_CELL], ids=["piecewise", "general"])
def test_the_history_past_the_end_of_life_is_the_same_live_and_imported(make_lab, cell):
    samples, live, imported = simulate(cell, START_S, 14, 120), make_lab(), make_lab()
    load(live, "c", *(samples[at : at + 300] for at in range(0, len(samples), 300)))
    load(imported, "c", samples)
    after = [row for row in view(imported, "forecast_history") if row["basis"] == "observed"]
    assert len(after) >= 3 and all(row["soh_percent"] < 81 for row in after)
    assert after == [row for row in view(live, "forecast_history") if row["basis"] == "observed"]
