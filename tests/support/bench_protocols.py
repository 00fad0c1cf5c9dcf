"""Ageing tests run on the simulated bench, each with the truth that a measurement should find."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fadecast.samples import DAY_S, Floats, Samples
from fadecast.simulation.cycling import Pairs
from support.bench import Bench, BenchCell


@dataclass(frozen=True, slots=True)
class Routine:
    """One cycle: charge, rest, discharge, rest. Voltages default to the cell's limits."""

    discharge_c: float = 1.0
    charge_c: float = 1.0
    ambient_c: float = 25.0
    hold: bool = True
    rest_s: float = 600.0
    top_v: float | None = None
    bottom_v: float | None = None
    discharge_s: float = DAY_S  # shorter for a partial depth
    profile: Pairs = ()  # (C-rate, seconds), repeated in place of a constant discharge
    log_charge: bool = True  # without it, only the discharge is logged


@dataclass(frozen=True, slots=True)
class Storage:
    ambient_c: float = 25.0
    charged: float = 0.5  # share of nominal capacity put in first
    log_s: float | None = None


@dataclass(frozen=True, slots=True)
class Protocol:
    """`everyday` routines run in turn. A test with check-ups begins and ends with one.

    The event follows the cycle that passes `event_day`: a routine takes over for good, another cell is
    put in after `break_s`, or the channel logs a short or no cell for `break_s` and the test ends.
    """

    days: float
    everyday: tuple[Routine, ...] | Storage = (Routine(),)
    checkup: Routine | None = None
    checkup_cycles: int = 1
    checkup_every_days: float = 30.0
    event: Routine | BenchCell | Literal["dead_short", "removed"] | None = None
    event_day: float = math.inf
    break_s: float = 3600.0
    log_s: float = 60.0
    edges: bool = True


@dataclass(frozen=True, slots=True)
class Truth:
    """Of the channel's last cell, in days since the test began.

    The reference is the check-up, or else the first routine. `health` is what it would have delivered
    in place of the last discharge, over nominal. `eol_day` is when that fell to the threshold.
    """

    reference_day: Floats
    reference_ah: Floats
    cycles: int  # every discharge, whatever its depth
    health: float
    eol_day: float | None
    event_day: float | None


@dataclass(frozen=True, slots=True)
class _Discharge:
    routine: Routine
    start_day: float
    end_day: float
    net_ah: float


def run_protocol(
    cell: BenchCell, protocol: Protocol, start_s: float, seed: int = 0, eol_fraction: float = 0.8
) -> tuple[Samples, Truth]:
    bench, everyday, event = Bench(cell), protocol.everyday, protocol.event
    reference = protocol.checkup or (None if isinstance(everyday, Storage) else everyday[0])
    if reference is None:
        raise ValueError("A stored cell is never measured. Give the protocol a check-up.")
    done: list[_Discharge] = []
    due_day = 0.0 if protocol.checkup else math.inf
    first_day, checked_day, event_day = 0.0, 0.0, None
    while bench.day < protocol.days or not done:
        if event is not None and event_day is None and bench.day >= protocol.event_day:
            event_day = bench.day
            if isinstance(event, str):
                break
            if isinstance(event, Routine):
                everyday = (event,)
            else:
                bench.log_s = None
                bench.rest(protocol.break_s)
                bench.mount(event)
                done, first_day = [], bench.day
        elif bench.day >= due_day:
            done += [_cycle(bench, reference, protocol.log_s) for _ in range(protocol.checkup_cycles)]
            checked_day, due_day = bench.day, bench.day + protocol.checkup_every_days
        elif isinstance(everyday, Storage):
            bench.constant(0.5, 7200 * everyday.charged, bench.cell.max_v)
            bench.ambient_c, bench.log_s = everyday.ambient_c, everyday.log_s
            bench.rest((due_day - bench.day) * DAY_S + 1)
        else:
            done.append(_cycle(bench, everyday[len(done) % len(everyday)], protocol.log_s))
    if protocol.checkup and bench.day > checked_day:
        done += [_cycle(bench, reference, protocol.log_s) for _ in range(protocol.checkup_cycles)]
    present_day = done[-1].start_day if done else bench.day
    health = true_health(bench.cell, reference, present_day)
    eol_day = _eol_day(bench.cell, reference, first_day, present_day, eol_fraction)
    if isinstance(event, str) and event_day is not None:
        bench.log_s, event_day = protocol.log_s, bench.day
        if event == "removed":
            bench.read(0.0, 0.002, protocol.break_s)
        else:  # part-way through a charge, which the cycler keeps trying
            bench.constant(reference.charge_c, 600.0, cell.max_v)
            health, eol_day, event_day = 0.0, bench.day if eol_day is None else eol_day, bench.day
            bench.read(reference.charge_c, 0.05, protocol.break_s)
    day, delivered_ah = np.reshape([(d.end_day, d.net_ah) for d in done if d.routine == reference], (-1, 2)).T
    truth = Truth(day, delivered_ah, len(done), health, eol_day, event_day)
    return bench.samples(start_s, protocol.edges, seed), truth


def true_health(cell: BenchCell, routine: Routine, day: float) -> float:
    """What the routine would deliver from the cell as it is on that day, over nominal."""
    frozen = replace(cell, health=lambda _: cell.health(day), leak_c=lambda _: cell.leak_c(day))
    return _cycle(Bench(frozen), routine, None).net_ah / cell.nominal_ah


def _eol_day(cell: BenchCell, routine: Routine, alive: float, dead: float, fraction: float) -> float | None:
    """By bisection, so health must not recover once it is under the threshold."""
    if true_health(cell, routine, dead) > fraction:
        return None
    for _ in range(20):
        middle = (alive + dead) / 2
        alive, dead = (middle, dead) if true_health(cell, routine, middle) > fraction else (alive, middle)
    return dead


def _cycle(bench: Bench, routine: Routine, log_s: float | None) -> _Discharge:
    top_v, bottom_v = routine.top_v or bench.cell.max_v, routine.bottom_v or bench.cell.min_v
    other_log_s = log_s if routine.log_charge else None
    bench.ambient_c, bench.log_s = routine.ambient_c, other_log_s
    bench.constant(routine.charge_c, to_v=top_v)
    if routine.hold:
        bench.hold(top_v, routine.charge_c)
    bench.rest(routine.rest_s)
    start_day, bench.log_s = bench.day, log_s
    if routine.profile:
        moved_ah = bench.repeat(routine.profile, bottom_v)
    else:
        moved_ah = bench.constant(-routine.discharge_c, routine.discharge_s, bottom_v)
    end_day, bench.log_s = bench.day, other_log_s
    bench.rest(routine.rest_s)
    return _Discharge(routine, start_day, end_day, -moved_ah)
