"""Discharges found in current and voltage alone, by counting net charge.

A discharge is all that flows out between two real charges, less what flows back. So rests, pulses, braking and a
hold at the cut-off belong to it. Braking can be as long as a shallow cycle's charge. What tells them apart comes
later, when the cell does or does not go deeper than before, so such stretches are held until that is seen.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.features.cleaning import directions
from fadecast.features.discharges import CURVE_LEVELS, Charge, Discharge
from fadecast.features.faults import overlaps
from fadecast.features.spec import CellSpec
from fadecast.samples import Floats, Samples

# What is too small to count, in shares of nominal capacity:
_REAL_SHARE = 0.02  # less is a pulse or a glitch, not a step
_NOISE_SHARE, _NOISE_C, _NOISE_AFTER_S = 0.005, 0.05, 120.0  # after the cut-off, a run so small, and so weak or late
# Where the voltage stands, in shares of its span:
_LIMIT_MARGIN, _STILL = 0.04, 0.1  # so near a limit counts as reaching it, and so small a move over a gap as none
_CHARGED_UNDER_LOAD, _CHARGED_AT_REST = 0.55, 0.7  # an emptied cell that reads higher has been charged unseen
# What tells a real charge from braking:
_REFILLED, _REFILLED_AFTER_DRIVE = 0.95, 0.25  # it puts back this share of the discharge, or of a drive to the cut-off
_TAPERED = 0.3  # or it ends in a hold, at this share of its mean current
_DEEPER = 0.15  # a drive gains at least this much depth for what braking puts back, and shallow cycling none
_MOST_HELD = 5  # stretches that go no deeper, after which they are shallow cycles
_STEP_S = 120.0  # a change of current tells the resistance if the samples on either side are this close
_RESTING_GAP_S = 6 * 3600.0  # a gap this short, with the cell at rest on both sides, is a slowly logged rest


class ChargeCounter(msgspec.Struct, array_like=True):
    """What is unfinished at the end of a window. Its layout is part of the database format."""

    charge: Charge = msgspec.field(default_factory=Charge)
    discharge: Discharge | None = None
    throughput_ah: float = 0.0
    held: list[Discharge] = []  # stretches of one drive, or shallow cycles
    was_emptied: bool = False  # the last discharge reached the lower limit
    began_after_gap: bool = False


@dataclass(slots=True)
class _Run:
    """Samples in a row whose current has one direction. Sums are weighted by charge."""

    first: int
    stop: int
    begins: bool  # it does not go on from the window before
    ends: bool
    ah: float
    seconds: float
    volt_ah: float
    amp_ah: float
    jumps: float
    celsius_ah: float
    probed_ah: float
    coolest_c: float


def count_charge(
    counter: ChargeCounter, samples: Samples, weight_s: Floats, own: slice, spec: CellSpec
) -> list[Discharge]:
    """Advance the counter over `samples[own]`, whose neighbours lie outside it, and return the finished discharges."""
    volts, celsius, direction = samples.voltage_v, samples.temperature_c, directions(samples, spec)
    after_gap, begins = np.ones(len(samples), np.bool_), np.ones(len(samples) + 1, np.bool_)
    after_gap[1:] = np.diff(samples.time_s) > spec.max_gap_s
    begins[1:-1] = after_gap[1:] | (direction[1:] != direction[:-1])
    edges = np.concatenate(([own.start], own.start + 1 + np.flatnonzero(begins[own][1:]), [own.stop]))
    starts, stops, amps = edges[:-1], edges[1:], np.abs(samples.current_a)
    ah = amps * weight_s / 3600
    probed_ah = ah * (celsius == celsius)
    terms = ah, weight_s, ah * volts, ah * amps, overlaps(samples, spec), probed_ah * np.fmax(celsius, -273), probed_ah
    sums = (np.add.reduceat(term[: own.stop], starts, dtype=np.float64) for term in terms)
    columns = starts, stops, begins[starts], begins[stops], *sums, np.fmin.reduceat(celsius[: own.stop], starts)
    done: list[Discharge] = []
    for way, run in zip(direction[starts].tolist(), map(_Run, *(column.tolist() for column in columns)), strict=True):
        if after_gap[run.first]:
            done += _meet_gap(counter, samples, direction, run.first, spec)
        if way > 0:
            done += _charge(counter, run, samples, spec)
        elif way < 0:
            done += _discharge(counter, run, samples, ah, bool(after_gap[run.first]), spec)
        elif after_gap[run.first] and volts[run.first] >= spec.max_v - 2 * _LIMIT_MARGIN * spec.span_v:
            counter.charge.reached_top = True  # charged while nobody was logging
            counter.charge.top_v = counter.charge.top_v or float(volts[run.first])
    return done


def _meet_gap(counter: ChargeCounter, samples: Samples, direction: Floats, at: int, spec: CellSpec) -> list[Discharge]:
    resting = at > 0 and not direction[at - 1 : at + 1].any()
    is_still = resting and abs(samples.voltage_v[at] - samples.voltage_v[at - 1]) < _STILL * spec.span_v
    is_midway = counter.discharge is not None and not counter.discharge.reached_bottom
    if is_still and is_midway and samples.time_s[at] - samples.time_s[at - 1] < _RESTING_GAP_S:
        return []
    counter.charge.whole &= bool(is_still) or not counter.charge.ah
    return finish(counter, spec)


def _charge(counter: ChargeCounter, run: _Run, samples: Samples, spec: CellSpec) -> list[Discharge]:
    charge, end_v = counter.charge, _final_voltage(samples, run, spec)
    counter.throughput_ah += run.ah
    if not (charge.reached_top and run.begins and run.ah < _NOISE_SHARE * spec.nominal_ah):
        charge.top_v = max(charge.top_v, float(samples.voltage_v[run.stop - 1]))
        charge.end_s = float(samples.time_s[run.stop - 1])
        if run.stop - run.first > 2 or not run.begins:
            charge.end_a = float(samples.current_a[run.stop - 1])
    charge.ah += run.ah
    charge.seconds += run.seconds
    charge.volt_ah += run.volt_ah
    charge.amp_ah += run.amp_ah
    charge.reached_top |= end_v >= spec.max_v - _LIMIT_MARGIN * spec.span_v
    charge.reached_top &= not run.jumps
    if counter.discharge and charge.ah >= min(_REAL_SHARE * spec.nominal_ah, counter.discharge.ah):
        _hold(counter, spec)
    if counter.discharge or not counter.held:
        return []
    last, net_ah = counter.held[-1], counter.held[0].ah + sum(one.ah - one.charge.ah for one in counter.held[1:])
    # After the cut-off any charge is real, unless this is a drive, whose peaks touch the cut-off before it is over.
    is_drive = last.braking_ah > _REAL_SHARE * spec.nominal_ah
    share = _REFILLED_AFTER_DRIVE * is_drive if last.reached_bottom else _REFILLED
    has_tapered = charge.reached_top and charge.end_a < _TAPERED * charge.amp_ah / max(charge.ah, 1e-12)
    is_real = charge.ah >= share * net_ah or has_tapered or len(counter.held) > _MOST_HELD
    return _release(counter, spec) if is_real else []


def _discharge(
    counter: ChargeCounter, run: _Run, samples: Samples, ah: Floats, after_gap: bool, spec: CellSpec
) -> list[Discharge]:
    time_s, volts, first, done = samples.time_s, samples.voltage_v, run.first, []
    is_high = volts[first] > spec.min_v + _CHARGED_UNDER_LOAD * spec.span_v
    if counter.discharge and counter.discharge.reached_bottom and run.begins:
        is_late = time_s[first] - counter.discharge.end_s > _NOISE_AFTER_S
        is_weak = run.amp_ah <= _NOISE_C * spec.nominal_ah * run.ah
        if run.ah < _NOISE_SHARE * spec.nominal_ah and run.ends and (is_late or is_weak):
            return []  # noise in the rest that follows, or a spike as the charge starts
        if is_late and is_high and volts[first - 1] > spec.min_v + _CHARGED_AT_REST * spec.span_v:
            done = finish(counter, spec)  # a charger that this logger does not see has filled it
    if (discharge := counter.discharge) is None:
        charge = counter.charge
        unseen = counter.was_emptied and not counter.held and charge.ah < _REAL_SHARE * spec.nominal_ah and is_high
        charge.reached_top |= bool(unseen)
        # A logger that is silent at rest leaves a gap before every discharge, and has missed nothing.
        was_resting = first > 0 and abs(samples.current_a[first - 1]) < 0.1 * run.amp_ah / max(run.ah, 1e-12)
        is_habit = counter.began_after_gap and was_resting
        is_broken, counter.began_after_gap = after_gap and not (unseen or (is_habit and is_high)), after_gap
        discharge = counter.discharge = Discharge(float(time_s[first]), charge, broken=is_broken)
    else:
        _brake(discharge, counter.charge)
    counter.charge = Charge()
    counter.throughput_ah += run.ah
    _extend_curve(discharge, volts[first : run.stop], ah[first : run.stop], spec)
    if run.begins and first and time_s[first] - time_s[first - 1] <= _STEP_S:
        step_a = float(samples.current_a[first] - samples.current_a[first - 1])
        discharge.step_va += step_a * float(volts[first] - volts[first - 1])
        discharge.step_aa += step_a**2
    discharge.end_s, discharge.throughput_ah = float(time_s[run.stop - 1]), counter.throughput_ah
    _add(discharge, run)
    discharge.samples += run.stop - first
    discharge.end_v = _least(discharge.end_v, float(volts[run.stop - 1]))
    discharge.reached_bottom |= _final_voltage(samples, run, spec) <= spec.min_v + _LIMIT_MARGIN * spec.span_v
    discharge.broken |= run.jumps > 0
    return done


def _add(discharge: Discharge, more: _Run | Discharge) -> None:
    discharge.ah += more.ah
    discharge.seconds += more.seconds
    discharge.volt_ah += more.volt_ah
    discharge.amp_ah += more.amp_ah
    discharge.celsius_ah += more.celsius_ah
    discharge.probed_ah += more.probed_ah
    discharge.coolest_c = _least(discharge.coolest_c, more.coolest_c)


def _least(one: float | None, other: float | None) -> float | None:
    return one if other is None or other != other else other if one is None else min(one, other)


def _brake(discharge: Discharge, charge: Charge) -> None:
    discharge.ah -= charge.ah
    discharge.volt_ah -= charge.volt_ah
    discharge.braking_ah += charge.ah
    discharge.seconds += charge.seconds


def _final_voltage(samples: Samples, run: _Run, spec: CellSpec) -> float:
    """Estimate where the voltage was heading when the step ended, which a fixed-rate logger does not catch."""
    last = run.stop - 1
    last_v: float = samples.voltage_v.item(last)
    if run.stop - run.first < 3 or not run.ends or not spec.min_v + 0.01 < last_v < spec.max_v - 0.01:
        return last_v
    change_v = last_v - float(samples.voltage_v[last - 1])
    first_s, second_s, last_s, *next_s = samples.time_s[last - 2 : last + 2].tolist()
    before_s, step_s = second_s - first_s, last_s - second_s
    # A cycler logs the end itself, out of step with its other samples or just before the next step's first.
    was_logged = abs(step_s - before_s) > 0.2 * before_s or any(time_s - last_s < 0.2 * step_s for time_s in next_s)
    is_steady = abs(samples.current_a[last] / samples.current_a[last - 1] - 1) < 0.2
    if was_logged or not is_steady or change_v * samples.current_a[last] <= 0:
        return last_v
    # The end of a discharge steepens, so the last change is a low guess at the next. It is taken several times over,
    # as long as that many steps are a small part of the capacity.
    step_share = abs(samples.current_a[last]) * step_s / 3600 / spec.nominal_ah
    steps = min(max(0.07 / max(step_share, 1e-9), 4.0), 14.0)
    return last_v + float(max(-0.55 * spec.span_v, min(steps * change_v, 0.05 * spec.span_v)))


def _extend_curve(discharge: Discharge, volts: Floats, ah: Floats, spec: CellSpec) -> None:
    if len(volts) < 3:
        return
    levels_v = spec.min_v + CURVE_LEVELS[len(discharge.curve_ah) :] * spec.span_v
    falling_v = np.minimum.accumulate(volts)
    if len(crossed_v := levels_v[levels_v >= falling_v[-1]]):
        delivered_ah = discharge.ah + ah.cumsum() - ah / 2
        discharge.curve_ah += np.interp(-crossed_v, -falling_v, delivered_ah).tolist()


def _hold(counter: ChargeCounter, spec: CellSpec) -> None:
    """Set the discharge under way aside, and join all that is held if the cell has gone deeper."""
    discharge, counter.discharge = counter.discharge, None
    if discharge is None:
        return
    if not counter.held and discharge.ah < _REAL_SHARE * spec.nominal_ah:
        # A pulse within a charge, which goes on.
        later, charge = counter.charge, discharge.charge
        charge.ah += later.ah - discharge.ah
        charge.seconds += later.seconds + discharge.seconds
        charge.volt_ah += later.volt_ah - discharge.volt_ah
        charge.amp_ah += later.amp_ah
        charge.reached_top |= later.reached_top
        if later.ah > _NOISE_SHARE * spec.nominal_ah:
            charge.end_a, charge.end_s, charge.top_v = later.end_a, later.end_s, max(charge.top_v, later.top_v)
        for name in Charge.__struct_fields__:
            setattr(later, name, getattr(charge, name))
        return
    counter.held.append(discharge)
    drive, *others = counter.held
    if others and sum(one.ah for one in others) > (1 + _DEEPER) * sum(one.charge.ah for one in others):
        for one in others:
            _brake(drive, one.charge)
            drive.curve_ah += [drive.ah + ah for ah in one.curve_ah[len(drive.curve_ah) :]]
            _add(drive, one)
            drive.braking_ah += one.braking_ah
            drive.samples += one.samples
            drive.end_s, drive.throughput_ah, drive.end_v = one.end_s, one.throughput_ah, _least(drive.end_v, one.end_v)
            drive.reached_bottom |= one.reached_bottom
            drive.broken |= one.broken
        counter.held = [drive]


def _release(counter: ChargeCounter, spec: CellSpec) -> list[Discharge]:
    """Number the held discharges as cycles of their own, and return them."""
    done = [one for one in counter.held if one.ah >= _REAL_SHARE * spec.nominal_ah]
    counter.held = []
    for one in done:
        counter.was_emptied = one.reached_bottom
    return done


def finish(counter: ChargeCounter, spec: CellSpec) -> list[Discharge]:
    """End whatever is under way, as a gap does."""
    _hold(counter, spec)
    return _release(counter, spec)
