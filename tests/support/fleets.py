"""Simulated cells as records, a model fitted to them, and the ways a lab's data can differ. Each is made once."""

from dataclasses import replace
from functools import cache

import numpy as np

from fadecast.features import regions
from fadecast.model.forecast import forecast
from fadecast.model.history import history_of
from fadecast.model.life import life_days
from fadecast.model.piecewise.options import Options
from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import fleet, simulate
from fadecast.training.piecewise import train
from fadecast.training.scoring import SHARES
from support.cycles import SPEC, START_S
from support.records import record_of

FLEET = fleet(26, seed=5)
TRAINING, HELD_OUT = range(20), range(20, 26)


def record_from(cell, days=None, spec=SPEC, name="c"):
    return record_of(name, simulate(cell, START_S, days, 60), spec)


@cache
def record(number):
    return record_from(FLEET[number], name=f"sim{number}")


@cache
def fleet_model():
    return train([record(n) for n in TRAINING], SPEC, Options())


def forecasts(model, cell, rows=None, spec=SPEC):
    """At each of these windows of a record; by default, all."""
    shares = regions.shares(cell.histograms, model.bounds)
    history = history_of(replace(cell.history.channel, spec=spec), len(cell.history))
    return forecast(model, [history.first(row + 1) for row in (range(len(history)) if rows is None else rows)], shares)


def every_ten_seconds(samples):
    time_s = np.arange(samples.time_s[0] + 3.7, samples.time_s[-1], 10.0)
    return Samples(time_s, *(np.interp(time_s, samples.time_s, column) for column in samples.columns[1:]))


def paused(samples):
    later = samples.time_s > samples.time_s[0] + 0.2 * np.ptp(samples.time_s)
    return replace(samples, time_s=samples.time_s + 3 * DAY_S * later)


# Each change, and the percent of life by which it may move the median forecast.
DISTURBANCES = {
    "1 mV high": (lambda s: replace(s, voltage_v=s.voltage_v + 0.001), 2),
    "1 mV low": (lambda s: replace(s, voltage_v=s.voltage_v - 0.001), 2),
    "current 0.2 % high": (lambda s: replace(s, current_a=s.current_a * 1.002), 2),
    "current 0.2 % low": (lambda s: replace(s, current_a=s.current_a * 0.998), 2),
    "every 10 s, with no step edges": (every_ten_seconds, 2),
    "no temperature": (lambda s: replace(s, temperature_c=s.temperature_c * np.nan), 4),
    "a three-day pause": (paused, 4),
}


def moves_percent(model, plain, disturbed):
    """How far each stage's forecast moves, in days on test. A lost date counts as the whole life."""

    def ends(cell):
        age = np.cumsum(cell.history.active_days)
        rows = np.searchsorted(age, np.array(list(SHARES.values())) * life, "right") - 1
        days = np.array([made.eol_day for made in forecasts(model, cell, rows)], float)
        return days - cell.history.day[rows] + age[rows]

    life = life_days(plain, SPEC)
    return np.nan_to_num(100 * abs(ends(disturbed) - ends(plain)) / life, nan=100)
