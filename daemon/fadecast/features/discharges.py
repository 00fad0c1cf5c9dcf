"""Discharges found in current and voltage alone, by counting charge.

A discharge is all that flows out between two real charges, so rests, pulses and a hold at the cut-off
belong to it. `Counter` carries an unfinished one from window to window.
"""

import msgspec
import numpy as np

from fadecast.features.cleaning import directions
from fadecast.features.faults import zigzags
from fadecast.features.spec import CellSpec
from fadecast.samples import Floats, Samples

_REAL_SHARE = 0.02  # of nominal capacity: less than this is a pulse or a glitch, not a step
_STRAY_SHARE = 0.005
_LIMIT_MARGIN = 0.04  # of the voltage span: so near a limit counts as reaching it
CURVE_LEVELS = np.linspace(0.85, 0.1, 16)  # of the voltage span, above the minimum


class Charge(msgspec.Struct, array_like=True):
    """All charging since the last discharge. Sums are weighted by charge."""

    ah: float = 0.0
    seconds: float = 0.0
    volt_ah: float = 0.0
    amp_ah: float = 0.0
    end_a: float = 0.0
    reached_top: bool = False


class Discharge(msgspec.Struct, array_like=True):
    start_s: float
    charge: Charge  # the one before it
    end_s: float = 0.0
    ah: float = 0.0
    volt_ah: float = 0.0
    amp_ah: float = 0.0
    curve_ah: list[float] = []  # delivered when the voltage first fell to each of CURVE_LEVELS
    reached_bottom: bool = False
    broken: bool = False  # part of it is missing or scrambled
    is_full: bool = False
    is_comparable: bool = False  # full, and at the cell's usual rate: these alone measure fade

    @property
    def mean_a(self) -> float:
        return self.amp_ah / self.ah


class Counter(msgspec.Struct, array_like=True):
    charge: Charge = msgspec.field(default_factory=Charge)
    discharge: Discharge | None = None


def count_charge(counter: Counter, samples: Samples, weight_s: Floats, own: slice, spec: CellSpec) -> list[Discharge]:
    """Advance the counter over `samples[own]`, and return the discharges that this completes.

    The samples outside `own` are the neighbours in the windows before and after.
    """
    time_s, volts = samples.time_s, samples.voltage_v
    direction = directions(samples, spec)
    step_s = np.diff(time_s, prepend=-np.inf)
    after_gap = step_s > spec.max_gap_s
    begins = after_gap | (np.diff(direction, prepend=np.nan) != 0)
    starts = np.r_[own.start, own.start + 1 + np.flatnonzero(begins[own][1:])]
    amps = np.abs(samples.current_a)
    ah = amps * weight_s / 3600
    terms = np.array([ah, weight_s, ah * volts, ah * amps, zigzags(volts, spec)])
    sums = np.add.reduceat(terms[:, : own.stop], starts, axis=1).T.tolist()
    done: list[Discharge] = []
    for first, stop, (run_ah, run_s, volt_ah, amp_ah, jumps) in zip(
        starts.tolist(), [*starts[1:].tolist(), own.stop], sums, strict=True
    ):
        if after_gap[first]:
            done += finish(counter, spec)
        if direction[first] == 0:
            if after_gap[first] and volts[first] >= spec.max_v - 2 * _LIMIT_MARGIN * spec.span_v:
                counter.charge.reached_top = True  # charged while nobody was logging
            continue
        goes_on = stop < len(samples) and not begins[stop]
        end_v = float(volts[stop - 1]) if goes_on else _final_voltage(samples, first, stop, spec)
        if direction[first] > 0:
            done += _meet_charge(counter, run_ah, spec)
            charge = counter.charge
            charge.ah += run_ah
            charge.seconds += run_s
            charge.volt_ah += volt_ah
            charge.amp_ah += amp_ah
            charge.reached_top |= end_v >= spec.max_v - _LIMIT_MARGIN * spec.span_v
            charge.reached_top &= not jumps
            if stop - first > 2 or not begins[first]:
                charge.end_a = float(amps[stop - 1])
            continue
        if counter.discharge is None:
            counter.discharge = Discharge(float(time_s[first]), counter.charge, broken=bool(after_gap[first]))
        discharge = counter.discharge
        if discharge.reached_bottom and begins[first] and run_ah < _STRAY_SHARE * spec.nominal_ah:
            continue  # noise in the rest that follows, or a spike as the charge starts
        counter.charge = Charge()
        _extend_curve(discharge, volts[first:stop], ah[first:stop], spec)
        discharge.end_s = float(time_s[stop - 1])
        discharge.ah += run_ah
        discharge.volt_ah += volt_ah
        discharge.amp_ah += amp_ah
        discharge.reached_bottom = end_v <= spec.min_v + _LIMIT_MARGIN * spec.span_v
        discharge.broken |= jumps > 0
    return done


def _final_voltage(samples: Samples, first: int, stop: int, spec: CellSpec) -> float:
    """Where the voltage was heading when the step ended, which a fixed-rate logger does not catch."""
    last_v = float(samples.voltage_v[stop - 1])
    if stop - first < 3:
        return last_v
    change_v = last_v - float(samples.voltage_v[stop - 2])
    if change_v * samples.current_a[stop - 1] <= 0:
        return last_v
    # The end of a discharge steepens, so the last change is a low guess at the next.
    return last_v + max(-0.3 * spec.span_v, min(4 * change_v, 0.05 * spec.span_v))


def _extend_curve(discharge: Discharge, volts: Floats, ah: Floats, spec: CellSpec) -> None:
    levels_v = spec.min_v + CURVE_LEVELS[len(discharge.curve_ah) :] * spec.span_v
    falling_v = np.minimum.accumulate(volts)
    crossed_v = levels_v[levels_v >= falling_v[-1]]
    if len(crossed_v) and len(volts) > 2:
        delivered_ah = discharge.ah + np.cumsum(ah) - ah / 2
        discharge.curve_ah += np.interp(-crossed_v, -falling_v, delivered_ah).tolist()


def _meet_charge(counter: Counter, run_ah: float, spec: CellSpec) -> list[Discharge]:
    """A real charge ends the discharge. A pulse ends only one that it undoes."""
    if counter.discharge is None:
        return []
    if counter.charge.ah + run_ah < min(_REAL_SHARE * spec.nominal_ah, counter.discharge.ah):
        return []
    return finish(counter, spec)


def finish(counter: Counter, spec: CellSpec) -> list[Discharge]:
    """End the discharge under way. One too small to be real is dropped, and its charge goes on."""
    discharge, counter.discharge = counter.discharge, None
    if discharge is None:
        return []
    if discharge.ah < _REAL_SHARE * spec.nominal_ah:
        counter.charge = discharge.charge
        return []
    counter.charge.reached_top = False
    discharge.is_full = discharge.charge.reached_top and discharge.reached_bottom and not discharge.broken
    return [discharge]
