"""The health curve that forecasts read, the level of a run of capacities, and the knee."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.health.conditions import typical
from fadecast.samples import Floats, Ints

FIRST_CYCLES = 5  # the median of so many is a first capacity, and a level rests on no fewer
_LEVEL_DAYS, _LEVEL_CYCLES = 0.5, 24  # a level rests on the cycles of a window, up to so many
_LEVEL_NOISE = 0.003  # a share of the capacity: a cycle that is nearer to the line is never left out of a level
_KNEE_BOW = 0.12  # of the whole loss: a curve that bows less than this has no knee
_SWING = 0.005  # a daily swing of a smaller share of the capacity moves no forecast
_SWING_DAYS, _SWING_SHARE = 14, 0.7  # a swing explains this share of the scatter over so many days, as chance does not


@dataclass(frozen=True, slots=True, eq=False)
class HealthCurve:
    """A cell's gradual fade, with a point for each reference cycle or check-up. An axis that is not known is NaN."""

    cycle: Floats
    day: Floats
    percent: Floats  # of the curve's first capacity
    checkups: bool = False
    is_storage: bool = False

    @classmethod
    def against(cls, age: Floats, percent: Floats, checkups: bool = False) -> "HealthCurve":
        """Make a curve whose ages are in any one unit."""
        return cls(age, age, percent, checkups)

    def __len__(self) -> int:
        return len(self.percent)

    def __getitem__(self, points: slice | Ints) -> "HealthCurve":
        return replace(self, cycle=self.cycle[points], day=self.day[points], percent=self.percent[points])

    def until(self, age: float) -> "HealthCurve":
        """Return the points up to an age."""
        return self[np.flatnonzero(self.age <= age)]

    @property
    def by_cycle(self) -> bool:
        """Whether ages are cycles. They compare better than days between cells that run at other rates."""
        return not self.is_storage and bool(np.isfinite(self.cycle[:1]).all())

    @property
    def age(self) -> Floats:
        """The age at each point, in cycles if `by_cycle` and otherwise in days."""
        return self.cycle if self.by_cycle else self.day


def levels(day: Floats, capacity: Floats, first: Ints, last: Ints, at_day: Floats) -> Floats:
    """Return the capacity at each of `at_day`, from a line through the points that end with `last`, less outliers.

    No line reaches back beyond its `first` point, so that none runs through a step.
    """
    back = np.arange(-_LEVEL_CYCLES + 1, 1)
    places = np.maximum(last[:, None] + back, 0)
    days, values = day[places] - day[last, None], capacity[places]
    count = np.minimum(np.maximum((days > -_LEVEL_DAYS).sum(axis=1), FIRST_CYCLES), last - first + 1)[:, None]
    values = np.where(back > -count, values, np.nan)
    # Medians give a first line that outliers cannot pull. Least squares on what lies near it is steadier.
    partner = np.maximum(back - (count - count // 2), back[0]) - back[0]
    rise, run = (part - np.take_along_axis(part, partner, axis=1) for part in (values, days))
    slope = np.nan_to_num(typical(np.where(back > -(count // 2), rise / np.maximum(run, 1e-9), np.nan)))
    residual = values - slope[:, None] * days
    miss = np.abs(residual - typical(residual)[:, None])
    near = miss <= np.maximum(4 * typical(miss), _LEVEL_NOISE * np.abs(capacity[last]))[:, None]
    weight, kept = near / near.sum(axis=1, keepdims=True), np.where(near, values, np.nan)
    mean_day, mean = (weight * days).sum(axis=1), np.nansum(weight * kept, axis=1)
    centred = days - mean_day[:, None]
    slope = np.nansum(weight * centred * kept, axis=1) / np.maximum((weight * centred**2).sum(axis=1), 1e-12)
    # The line goes on for no more than an hour, or one more cycle.
    ahead = np.minimum(np.minimum(at_day - day[last], 1 / 24), -(near * days).min(axis=1) / near.sum(axis=1))
    line = np.clip(mean + slope * (ahead - mean_day), 0.99 * np.fmin.reduce(kept, axis=1), np.fmax.reduce(kept, axis=1))
    return np.where(count[:, 0] > 3, line, np.where(count[:, 0] == 3, typical(values), capacity[last]))


def without_daily_swing(day: Floats, capacity: Floats) -> Floats:
    """If capacity follows the time of day, as in a room with no climate control, return its mean over each day."""
    if len(day) < 8 or not 1.5 < day[-1] - day[0] < len(day) / 3:
        return capacity
    area = np.concatenate([[0], np.cumsum(np.diff(day) * (capacity[1:] + capacity[:-1]) / 2)])

    def mean_around(at: Floats) -> Floats:
        return np.asarray(np.interp(at + 0.5, day, area) - np.interp(at - 0.5, day, area))

    # The first and the last half day go on at the pace of the days beside them.
    inner = day.clip(day[0] + 0.5, day[-1] - 0.5)
    beside = (inner - 2 * np.sign(day - inner)).clip(inner[0], inner[-1])
    means = mean_around(inner)
    means += (day - inner) * (means - mean_around(beside)) / np.where(beside == inner, 1, inner - beside)
    if (np.abs(rest := capacity - means) > _SWING * means).sum() < 2:  # the usual case, which need cost no more
        return capacity
    # A swing comes and goes with the seasons. Each cycle is judged by the days up to it, so that the verdict stands.
    until = np.maximum(day, day[0] + _SWING_DAYS)
    start, stop = np.searchsorted(day, [until - _SWING_DAYS, until], "right").clip(1)
    phase = 2 * np.pi * day
    sums = np.cumsum([rest * np.cos(phase), rest * np.sin(phase), rest**2], axis=1)
    cosine, sine, square = (sums[:, stop - 1] - sums[:, start - 1]) / np.maximum(stop - start, 1)
    amplitude = 2 * np.hypot(cosine, sine)
    return np.where((amplitude > _SWING * means) & (amplitude**2 / 2 > _SWING_SHARE * square), means, capacity)


def crossing(time: Floats, soh: Floats, threshold: float) -> float | None:
    """Find when a curve first comes down to the threshold, if it does."""
    at = int(np.argmax(soh <= threshold))
    if soh[at] > threshold:
        return None
    if at == 0:
        return float(time[0])
    return float(time[at] - (time[at] - time[at - 1]) * (threshold - soh[at]) / (soh[at - 1] - soh[at]))


def knee(age: Floats, soh: Floats, threshold: float | None = None) -> float | None:
    """Find the age at which a curve lies farthest above the line from its start to the threshold, or to its end."""
    end, end_soh = (age[-1], soh[-1]) if threshold is None else (crossing(age, soh, threshold), threshold)
    if end is None or (threshold is not None and end <= age[0]):
        return None
    grid = np.linspace(age[0], end, 129)
    bow = np.interp(grid, age, soh) - np.linspace(soh[0], end_soh, len(grid))
    top = np.maximum(bow - 0.95 * bow.max(), 0)  # the top is flat, so its middle is steadier than its highest point
    return float(top @ grid / top.sum()) if bow.max() > _KNEE_BOW * (soh[0] - end_soh) > 0 else None
