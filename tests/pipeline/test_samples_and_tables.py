"""The same capacities give the same health, whether they come as samples or as a capacity table."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.pipeline.refresh import work_out
from fadecast.readers import CapacityCurve
from support.cycles import START_S, Cycle, draw, fading
from support.labs import add_table, load, status, view


def scaled(cycles, rows, factor, **conditions):
    for row in rows:
        cycles[row] = replace(cycles[row], ah=cycles[row].ah * factor, **conditions)


def rest(cycles, at):
    cycles[at - 1] = replace(cycles[at - 1], gap_s=2 * 86_400)
    for row in range(at, len(cycles)):
        scaled(cycles, [row], 1 + 0.05 * np.exp((at - row) / 6))


def rate_test(cycles, at):
    scaled(cycles, range(3), 1.1, amps=0.5)
    scaled(cycles, range(3, 6), 0.8, amps=6.0)


EVENTS = {  # each changes a list of cycles, around the place `at` if it has one
    "formation": lambda cycles, at: scaled(cycles, range(3), 1.2, amps=0.3),
    "rate test": rate_test,
    "rising first": lambda cycles, at: [scaled(cycles, [row], 0.85 + 0.015 * row) for row in range(10)],
    "check-ups": lambda cycles, at: scaled(cycles, range(0, len(cycles), 15), 1.08, amps=0.5),
    "outlier": lambda cycles, at: scaled(cycles, [at], 0.6),
    "first outlier": lambda cycles, at: scaled(cycles, [0], 0.7),
    "newest outlier": lambda cycles, at: scaled(cycles, [-1], 0.6),
    "dip": lambda cycles, at: scaled(cycles, range(at, at + 8), 0.75),
    "sudden loss": lambda cycles, at: scaled(cycles, range(at, len(cycles)), 0.7),
    "new rate": lambda cycles, at: scaled(cycles, range(at, len(cycles)), 0.93, amps=4.0),
    "rest": rest,
    "daily swing": lambda cycles, at: [scaled(cycles, [n], 1 + 0.01 * np.sin(n / 3.8)) for n in range(len(cycles))],
}


def as_table(cycles):
    capacity, amps, gap_s = np.array([(one.ah, one.amps, one.gap_s) for one in cycles]).T
    after_s = 60 + gap_s
    day = (np.cumsum(3600 * capacity * (1 / 2.2 + 1 / amps) + 120 + after_s) - after_s) / 86_400
    axes = np.arange(1.0, len(day) + 1), day, START_S + day * 86_400, np.full(len(day), np.nan)
    return CapacityCurve("table", None, *axes, capacity, None, columns={"current_a": amps})


@pytest.mark.parametrize("seed", range(36))
def test_state_roles_end_and_health_agree(make_lab, seed):
    chance = np.random.default_rng(seed)
    lab = make_lab(cell_types={"t": {"nominal_capacity_ah": 1.05} if chance.random() < 0.3 else {}})
    cycles = [Cycle(ah + chance.normal(0, 0.0005)) for ah in fading(1.05, chance.uniform(0.75, 0.98), 70)]
    names = {list(EVENTS)[seed % len(EVENTS)], *chance.choice(list(EVENTS), seed // len(EVENTS)).tolist()}
    for name in sorted(names):
        EVENTS[name](cycles, int(chance.integers(20, 55)))
    samples = load(lab, "samples", draw([*cycles, Cycle(0.5)], step_s=200)[:-9])
    add_table(lab, as_table(cycles))
    work_out(lab, ["table"])
    table = status(lab, "table")
    roles = [[row["role"] for row in view(lab, "cycles", cell_id=name)][:70] for name in ("samples", "table")]
    assert roles[0] == roles[1], names
    assert (samples["state"], samples["end_reason"]) == (table["state"], table["end_reason"]), names
    assert samples["soh_percent"] == pytest.approx(table["soh_percent"], abs=0.3), names
    if table["state"] == "end_of_life":
        assert samples["eol_cycle"] == pytest.approx(table["eol_cycle"], abs=0.5), names
