"""Seeded mixes of a simulated cell, a protocol and a sensor fault, with their truth."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import LFP_CURVE
from support import sensor_faults
from support.bench import BenchCell
from support.bench_protocols import Protocol, Routine, Storage, Truth, run_protocol, true_health

START_S = 1_735_689_600.0
PROTOCOLS = (
    "plain", "calendar", "partial_depth", "other_rate", "other_temperature", "other_cutoff", "drive",
    "pulsed", "varying_rate", "no_hold", "discharge_only", "temperature_change", "rate_change",
    "stronger_cell", "weaker_cell", "sudden_loss", "dead_short", "soft_short", "removed",
)  # fmt: skip
FAULTS = ("offset", "spikes", "frozen", "scale", "unsigned", "coarse_time", "on_change")
_SAMPLES = 20_000  # the aim: step edges and a last check-up come on top


@dataclass(frozen=True)
class Mix:
    samples: Samples
    truth: Truth
    nominal_ah: float
    min_v: float
    max_v: float
    protocol: str
    fault: str  # "none" for sound sensors
    clean: Samples  # before the fault
    cell: BenchCell  # the first on the channel
    plan: Protocol


def draw_mix(seed, protocol=None, fault=None):
    """What is not given is drawn, and half of the draws have no fault.

    A seed and a protocol give the same test under every fault but "coarse_time", which needs faster logging.
    """
    names, rng, fault_rng = (np.random.default_rng([seed, stream]) for stream in range(3))
    drawn = str(names.choice(PROTOCOLS)), str(names.choice(FAULTS + ("none",) * len(FAULTS)))
    protocol, fault = protocol or drawn[0], fault or drawn[1]
    assert protocol in PROTOCOLS and fault in (*FAULTS, "none"), (protocol, fault)
    cell = BenchCell(lambda day: 1.0, nominal_ah=float(f"{np.exp(rng.uniform(-6, np.log(300))):.2g}"))
    cell = replace(cell, drop_v_per_c=rng.uniform(0.03, 0.08), lag_per_c=rng.uniform(0.015, 0.04))
    if rng.random() < 0.5:
        cell = replace(cell, min_v=float(rng.choice([2.0, 2.5])), max_v=3.6, open_circuit=LFP_CURVE)
    plan = _plan(rng, protocol, cell, 20.0 if fault == "coarse_time" else 60.0)
    cell, plan = _aged(rng, protocol, cell, plan)
    clean, truth = run_protocol(cell, plan, START_S, seed)
    samples = _spoiled(fault_rng, fault, clean, cell.nominal_ah)
    return Mix(samples, truth, cell.nominal_ah, cell.min_v, cell.max_v, protocol, fault, clean, cell, plan)


def _plan(rng, name, cell, slowest_log_s):
    rate_c = float(rng.choice([0.5, 1.0, 2.0]))
    base = Routine(rate_c, float(rng.choice([0.5, 1.0])), rest_s=float(rng.choice([120, 600, 1800])))
    other_c = rate_c * float(rng.choice([0.25, 0.5] if rate_c == 2 else [0.5, 2, 3]))
    other_ambient_c = float(rng.choice([0, 10, 40]))
    log_s = min(float(rng.choice([20, 30])) / rate_c, slowest_log_s)
    if name in ("drive", "pulsed"):
        log_s = float(rng.choice([5, 10]))
    days = _SAMPLES * log_s / DAY_S * (0.75 if name == "pulsed" else 1)
    plan = Protocol(days, (base,), log_s=log_s, edges=bool(rng.random() < 0.6))
    every_days = max(days / rng.uniform(4, 8), 5 * _cycle_s(base) / DAY_S)
    checked = replace(plan, checkup=base, checkup_cycles=int(rng.integers(1, 4)), checkup_every_days=every_days)

    def everyday(protocol, **changes):
        return replace(protocol, everyday=(replace(base, **changes),))

    def midway(event):
        return replace(plan, event=event, event_day=days * rng.uniform(0.35, 0.7))

    match name:
        case "calendar":
            every_days, log_s = float(rng.choice([14, 28, 42])), min(30 / rate_c, slowest_log_s)
            storage_log_s = 3600.0 if rng.random() < 0.5 else None
            storage = Storage(float(rng.choice([25, 45, 60])), rng.uniform(0.2, 0.9), storage_log_s)
            each = (checked.checkup_cycles * _cycle_s(base) + 7200) / log_s + every_days * 24 * bool(storage_log_s)
            days = every_days * min(_SAMPLES // each - 1, int(rng.integers(5, 13)))
            return replace(checked, days=days, everyday=storage, checkup_every_days=every_days, log_s=log_s)
        case "partial_depth":
            lower_top = cell.max_v > 4 and rng.random() < 0.5
            depth = rng.uniform(0.15, 0.45 if lower_top else 0.6)
            return everyday(checked, discharge_s=3600 * depth / rate_c, top_v=4.0 if lower_top else None)
        case "other_rate":
            return everyday(checked, discharge_c=other_c)
        case "other_temperature":
            return everyday(checked, ambient_c=other_ambient_c)
        case "other_cutoff":
            soc, share = np.array(cell.open_circuit).T
            open_v = cell.min_v + (cell.max_v - cell.min_v) * np.interp(rng.uniform(0.08, 0.25), soc, share)
            return everyday(checked, bottom_v=round(open_v - 1.2 * rate_c * cell.drop_v_per_c, 2))
        case "drive":
            # Braking comes after enough driving to make room for it, and lasts from seconds to ten minutes.
            braking_s, braking_c = np.exp(rng.uniform(np.log(5), np.log(600))), rng.uniform(0.2, 0.6)
            legs = [(-rng.uniform(0.6, 2), max(braking_s / 2, 20) * rng.uniform(0.8, 2)) for _ in range(4)]
            return everyday(plan, profile=(*legs, (braking_c, braking_s), (0.0, rng.uniform(5, 60))))
        case "pulsed":
            # No simple multiple of the logging interval, since no one could measure an aliased load.
            period_s, duty = log_s * float(rng.choice([0.382, 0.724, 2.618, 12.38, 60.62])), rng.uniform(0.3, 0.7)
            return everyday(plan, profile=((-rng.uniform(1, 2), duty * period_s), (0.0, (1 - duty) * period_s)))
        case "varying_rate":
            count = int(rng.choice([3, 5, 200]))  # a short round, or never the same rate twice
            rates_c = rate_c * np.exp(rng.uniform(-0.9, 0.5, count - 1))
            return replace(plan, everyday=(base, *(replace(base, discharge_c=float(c)) for c in rates_c)))
        case "no_hold":
            return everyday(plan, hold=False)
        case "discharge_only":
            return everyday(plan, log_charge=False)
        case "temperature_change":
            return midway(replace(base, ambient_c=other_ambient_c))
        case "rate_change":
            return midway(replace(base, discharge_c=other_c))
        case "stronger_cell" | "weaker_cell":
            return replace(midway(cell), break_s=rng.uniform(600, 7200))
        case "dead_short" | "removed":
            return replace(midway(name), event_day=0.8 * days, break_s=rng.uniform(2, 8) * 3600)
    return plan


def _cycle_s(routine):
    return 3600 / routine.discharge_c + 3600 / routine.charge_c + 2 * routine.rest_s + 1200


def _aged(rng, name, cell, plan):
    """Health is drawn as the reference routine sees it, so every protocol starts near its nominal."""
    reference = plan.checkup or plan.everyday[0]
    scales = np.linspace(0.3, 1.6, 14)
    seen = [true_health(replace(cell, health=lambda _, s=s: s), reference, 0) for s in scales]
    first, power = rng.uniform(0.97, 1.03), float(rng.choice([0.6, 1, 2]))
    # Steady fade stays near half a point a cycle at most, or it would be a sudden loss.
    loss = min(rng.uniform(0.03, 0.35), 0.005 * plan.days * DAY_S / _cycle_s(reference))
    onset_day, size = plan.days * rng.uniform(0.6, 0.85), rng.random()
    if name in ("stronger_cell", "weaker_cell", "sudden_loss", "dead_short", "soft_short", "removed"):
        loss = min(loss, rng.uniform(0.02, 0.06))  # so that only the event can end the cell

    def faded(start, lost, since_day=0.0):
        def health(day):
            share = start - lost * (max(day - since_day, 0) / plan.days) ** power
            if name == "sudden_loss" and day >= onset_day:
                share *= 0.35 + 0.35 * size
            return float(np.interp(share, seen, scales))

        return replace(cell, health=health)

    if name == "stronger_cell":
        return faded(first - 0.05 - 0.04 * size, loss), replace(plan, event=faded(first, loss, plan.event_day))
    if name == "weaker_cell":
        plan = replace(plan, event=faded(first - loss - 0.05 - 0.03 * size, loss / 4, plan.event_day))
    cell = faded(first, loss)
    if name == "soft_short":
        final_c = (0.03 + 0.07 * size) * min(reference.charge_c, reference.discharge_c)
        ramp = [onset_day, plan.days], [0, final_c]
        cell = replace(cell, leak_c=lambda day: float(np.interp(day, *ramp)))
    return cell, plan


def _spoiled(rng, fault, samples, nominal_ah):
    match fault:
        case "offset":
            return sensor_faults.offset_current(samples, rng.choice([-1, 1]) * rng.uniform(0.002, 0.01) * nominal_ah)
        case "spikes":
            size_a, count = rng.uniform(5, 50) * nominal_ah, int(len(samples) * rng.uniform(0.0005, 0.003)) + 1
            return sensor_faults.spike_current(samples, size_a, count, int(rng.integers(2**31)))
        case "frozen":
            return sensor_faults.freeze_readings(samples, rng.uniform(0.3, 0.95), rng.uniform(0.5, 8) * 3600)
        case "scale":
            factor = rng.choice([0.001, 0.1, 0.5, 2, 10, 1000])
            return sensor_faults.rescale_current(samples, rng.uniform(0.4, 0.8), factor)
        case "unsigned":
            return sensor_faults.unsign_current(samples)
        case "coarse_time":
            return sensor_faults.coarsen_time(samples)
        case "on_change":
            return sensor_faults.report_on_change(samples, 0.02 * nominal_ah, rng.choice([0.005, 0.01, 0.02]))
    return samples
