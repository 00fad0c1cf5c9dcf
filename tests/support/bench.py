"""A simulated test channel with one cell on it, driven step by step.

Voltage is the open-circuit voltage at the particles' surface plus a resistive drop. The surface runs
ahead of the bulk by a first-order lag, so a fast or cold discharge ends early and leaves charge behind.
Each step is solved in closed form and kept as a few numbers. Samples are drawn from these at the end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fadecast.samples import DAY_S, Floats, Samples
from fadecast.simulation.cycling import OXIDE_CURVE, Pairs

_RELAX_S = 200.0
_LONGEST_HOLD_S = 3600.0
_NOISE = 0.0002, 0.0002, 0.03  # C-rate, V, °C


@dataclass(frozen=True, slots=True)
class BenchCell:
    """`health` is the slow capacity over nominal, and `leak_c` a short's C-rate, on a day of the test."""

    health: Callable[[float], float]
    leak_c: Callable[[float], float] = lambda day: 0.0
    nominal_ah: float = 2.0
    min_v: float = 2.7
    max_v: float = 4.2
    open_circuit: Pairs = OXIDE_CURVE
    drop_v_per_c: float = 0.06
    lag_per_c: float = 0.03  # share of the capacity, when new and at 25 °C


class Bench:
    """Currents are C-rates, charge positive. Set `log_s` to None for steps that are not logged."""

    def __init__(self, cell: BenchCell, log_s: float | None = 60.0) -> None:
        self.log_s, self.time_s, self.ambient_c = log_s, 0.0, 25.0
        self._pieces: list[tuple[float, ...] | Floats] = []  # columns as unpacked in `samples`
        self._logged: list[tuple[float, float, float]] = []  # start, end, interval
        self.mount(cell)

    @property
    def day(self) -> float:
        return self.time_s / DAY_S

    def mount(self, cell: BenchCell) -> None:
        """Put in a part-charged cell, of the same make as the one before."""
        self.cell, self._soc, self._lag = cell, 0.3, 0.0
        soc, share = np.array([(-0.05, -1), *cell.open_circuit, (1.02, 1.5)]).T
        self._curve = soc, cell.min_v + (cell.max_v - cell.min_v) * share

    def constant(self, rate_c: float, seconds: float = DAY_S, to_v: float | None = None) -> float:
        """Run for a time, or to a voltage if that comes first. Returns the Ah put in."""
        full_s, leak_c, ohmic_v, lag_per_c = self._condition()
        speed, settled = (rate_c - leak_c) / full_s, rate_c * lag_per_c
        if to_v is not None:
            distance = self._surface_at(to_v - rate_c * ohmic_v) - self._soc - settled
            seconds = min(seconds, _arrival_s(distance, speed, self._lag - settled))
        surface = self._soc, speed, settled, self._lag - settled
        self._keep(seconds, (rate_c, 0, 1, *surface, rate_c * ohmic_v, math.nan))
        self._soc += speed * seconds
        self._lag = settled + (self._lag - settled) * math.exp(-seconds / _RELAX_S)
        return rate_c * seconds / 3600 * self.cell.nominal_ah

    def rest(self, seconds: float) -> None:
        self.constant(0.0, seconds)

    def hold(self, at_v: float, from_c: float, to_c: float = 0.05) -> None:
        """Finish a charge at its voltage. The current decays towards the leak, which may outlast the hold."""
        full_s, leak_c, ohmic_v, lag_per_c = self._condition()
        last_c = max(to_c, leak_c)
        room = self._surface_at(at_v - last_c * ohmic_v) - last_c * lag_per_c - self._soc
        if room <= 0 or from_c <= last_c:
            return
        decay_s, excess_c = room * full_s / (from_c - last_c), from_c - leak_c
        seconds = min(decay_s * math.log(excess_c / max(to_c - leak_c, 1e-30)), _LONGEST_HOLD_S)
        self._keep(seconds, (leak_c, excess_c, decay_s, 0, 0, 0, self._lag, 0, at_v))
        self._soc += excess_c * decay_s * -math.expm1(-seconds / decay_s) / full_s
        self._lag = last_c * lag_per_c

    def repeat(self, profile: Pairs, to_v: float) -> float:
        """Discharge to a voltage by repeating (C-rate, seconds) pairs. Returns the net Ah put in."""
        full_s, leak_c, ohmic_v, lag_per_c = self._condition()
        rate_c, span_s = np.array(profile).T
        if rate_c @ span_s >= 0:
            raise ValueError("This profile never empties the cell. Make it take out more than it puts back.")
        lags = [0.0]  # over one round from rest; every later round adds to what the earlier ones left
        for c, seconds in profile:
            lags.append(c * lag_per_c + (lags[-1] - c * lag_per_c) * math.exp(-seconds / _RELAX_S))
        steady = lags[-1] / -math.expm1(-span_s.sum() / _RELAX_S)
        periodic = lags[:-1] + steady * np.exp(-(span_s.cumsum() - span_s) / _RELAX_S)
        rounds = int(1.1 * full_s / -(rate_c @ span_s)) + 2
        rate_c, span_s, periodic = np.tile([rate_c, span_s, periodic], rounds)
        start_s, speed = span_s.cumsum() - span_s, (rate_c - leak_c) / full_s
        soc = self._soc + (speed * span_s).cumsum() - speed * span_s
        lag = periodic + (self._lag - steady) * np.exp(-start_s / _RELAX_S)
        end_v = np.interp((soc + lag)[1:], *self._curve) + rate_c[:-1] * ohmic_v
        last = int(np.argmax((end_v <= to_v) & (rate_c[:-1] < 0)))
        settled = rate_c * lag_per_c
        piece = rate_c, 0, 1, soc, speed, settled, lag - settled, rate_c * ohmic_v, math.nan
        columns = np.broadcast_arrays(self.time_s + start_s, self.ambient_c, *piece)
        self._pieces.append(np.array(columns).T[:last].ravel())
        # A cycler logs the edges of slow steps, and treats a fast profile as one step.
        slow = self.log_s is not None and span_s.min() >= self.log_s
        for seconds in span_s[:last].tolist() if slow else [float(start_s[last])]:
            self._pass(seconds)
        self._soc, self._lag = float(soc[last]), float(lag[last])
        before_ah = float(rate_c[:last] @ span_s[:last]) / 3600 * self.cell.nominal_ah
        return before_ah + self.constant(float(rate_c[last]), float(span_s[last]), to_v)

    def read(self, rate_c: float, voltage_v: float, seconds: float) -> None:
        """The channel shows these whatever the cell does, as when it is shorted or gone."""
        self._keep(seconds, (rate_c, 0, 1, 0, 0, 0, 0, 0, voltage_v))

    def samples(self, start_s: float, edges: bool = True, seed: int = 0) -> Samples:
        """With `edges`, logging restarts at each step and marks its end. Without, it keeps a fixed rate."""
        begin_s, end_s, log_s = np.array(self._logged).T
        first_s = begin_s + 0.01 if edges else np.ceil((begin_s + 0.001) / log_s) * log_s
        counts = np.ceil((end_s - 0.001 - first_s) / log_s).clip(0).astype(int)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        at_s = np.repeat(first_s, counts) + within * np.repeat(log_s, counts)
        at_s = np.unique((np.r_[at_s, end_s - 0.001] if edges else at_s).round(3))
        pieces = np.concatenate(self._pieces).reshape(-1, 11)
        rows = pieces[np.searchsorted(pieces[:, 0], at_s, side="right") - 1].T
        from_s, ambient_c, rate_c, excess_c, decay_s, soc, speed, settled, unsettled, drop_v, held_v = rows
        since_s = at_s - from_s
        lag = settled + unsettled * np.exp(-since_s / _RELAX_S)
        free_v = np.interp(soc + speed * since_s + lag, *self._curve) + drop_v
        noise = np.random.default_rng(seed).standard_normal((len(at_s), 3)) * _NOISE
        return Samples(
            start_s + at_s,
            (rate_c + excess_c * np.exp(-since_s / decay_s) + noise[:, 0]) * self.cell.nominal_ah,
            (np.where(np.isnan(held_v), free_v, held_v) + noise[:, 1]).round(4),
            (ambient_c + 40 * np.abs(lag) + noise[:, 2]).round(2),  # the lag stands in for recent heat
        )

    def _condition(self) -> tuple[float, float, float, float]:
        """Seconds to fill at 1C, the leak, and the drop and lag at 1C. Cold and wear raise the last two."""
        cell, health = self.cell, self.cell.health(self.day)
        slow = 2 ** ((25 - self.ambient_c) / 15) * (1 + max(1 - health, 0))
        return 3600 * health, cell.leak_c(self.day), cell.drop_v_per_c * slow**0.6, cell.lag_per_c * slow

    def _surface_at(self, open_v: float) -> float:
        return float(np.interp(open_v, self._curve[1], self._curve[0]))

    def _keep(self, seconds: float, piece: tuple[float, ...]) -> None:
        self._pieces.append((self.time_s, self.ambient_c, *piece))
        self._pass(seconds)

    def _pass(self, seconds: float) -> None:
        if self.log_s is not None and seconds > 0.02:
            self._logged.append((self.time_s, self.time_s + seconds, self.log_s))
        self.time_s += seconds


def _arrival_s(distance: float, speed: float, unsettled: float) -> float:
    """When a steady drift plus a dying transient has covered the distance, by Newton's method."""
    if (distance - unsettled) * speed <= 0:
        return 0.0 if speed else math.inf
    seconds = max(distance / speed, 0.0)
    for _ in range(8):
        left = unsettled * math.exp(-seconds / _RELAX_S)
        seconds = max(seconds - (speed * seconds + left - distance) / (speed - left / _RELAX_S), 0.0)
    return seconds
