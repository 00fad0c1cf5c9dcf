"""Simulated cells: a small physical model for the demo and the tests. It never uses the forecaster.

Ageing. A film (SEI) grows with the square root of the cycle count, and faster where particles crack.
Once it has clogged enough of the anode's pores, lithium plates at every charge: that is the knee. Fast
charging and heat speed up both.

A cycle. Voltage is the open-circuit voltage at the particles' surface plus a resistive drop. The bulk
lags the surface by diffusion, which is why the current tails off at either voltage limit. Resistance
and lag grow with the loss, and the resistive heat warms the cell.

The defaults resemble a fast-charged A123 LFP cell. `OXIDE_CELL` is another chemistry. The coefficients
inside the functions only shape plausible curves.
"""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.samples import DAY_S, Floats, Samples

Pairs = tuple[tuple[float, float], ...]

# Open-circuit voltage: (state of charge, share of the way from the lower limit to the upper one).
LFP_CURVE: Pairs = (
    (0, 0), (0.003, 0.3), (0.01, 0.45), (0.025, 0.56), (0.055, 0.65), (0.09, 0.705), (0.15, 0.75),
    (0.28, 0.783), (0.58, 0.809), (0.85, 0.83), (0.955, 0.853), (0.985, 0.9), (1, 1),
)  # fmt: skip
OXIDE_CURVE: Pairs = ((0, 0), (0.01, 0.3), (0.05, 0.52), (0.2, 0.64), (0.5, 0.73), (0.8, 0.87), (1, 1))

_MAX_CYCLES = 10_000
_SCRAP_FRACTION = 0.5  # of nominal capacity: the cycler gives up here
_PAST_END = 1.04  # a whole run, as a share of the life
_HEAT_STEP_S = 30.0
_COOLING_S = 700.0  # the time constant with which the cell returns to the chamber's temperature
_NOISE = 0.0002, 0.0002, 0.03  # C-rate, V, °C
# How far a half-cycle has gone at the particles' surface. Dense at both ends, where the voltage turns.
_PROGRESS = np.r_[0:0.05:8j, 0.07:0.9:42j, 1 - np.geomspace(0.09, 1e-5, 40)]
_POINTS = len(_PROGRESS) + 2  # a half-cycle's, with the start and the end of the rest after it


@dataclass(frozen=True, slots=True)
class SimulatedCell:
    """The parameters of a cell and its test. Losses are shares of the first capacity, for a 4.8C charge at 30 °C."""

    nominal_ah: float = 1.1
    min_v: float = 2.0
    max_v: float = 3.6
    eol_fraction: float = 0.8
    open_circuit: Pairs = LFP_CURVE
    first_fraction: float = 0.973  # of nominal capacity
    drop_v_per_c: float = 0.04
    diffusion_s: float = 17.0
    warming_c_per_w: float = 5.5
    # (C-rate, the share of nominal capacity that it charges up to). The last step runs to the limit.
    charge_policy: Pairs = ((5.3, 0.54), (4.0, 0.8), (1.0, 1.0))
    discharge_c: float = 4.0
    cutoff_c: float = 0.04  # ends the hold at either voltage limit
    rest_s: float = 10.0
    ambient_c: float = 30.0
    film_loss: float = 0.004  # after 1,000 cycles
    crack_loss: float = 0.062  # after 1,000 cycles
    knee_loss: float = 0.05  # film and cracks together, at which plating is at half its full rate
    plating_loss: float = 0.00085  # a cycle, at the full rate
    ageing: float = 1.0  # how fast this one cell wears: 2 halves its life
    seed: int = 0  # of the sensor noise


OXIDE_CELL = SimulatedCell(
    nominal_ah=2.0,
    min_v=2.7,
    max_v=4.2,
    open_circuit=OXIDE_CURVE,
    first_fraction=0.99,
    drop_v_per_c=0.08,
    diffusion_s=50.0,
    charge_policy=((1.0, 1.0),),
    discharge_c=1.0,
    rest_s=300.0,
    ambient_c=24.0,
    film_loss=0.04,
    crack_loss=0.05,
    knee_loss=0.06,
    plating_loss=0.0005,
    ageing=30.0,
)


@dataclass(frozen=True, slots=True)
class _Cycles:
    """A row for each cycle, and a column for each point of its charge and then of its discharge."""

    elapsed_s: Floats
    current_a: Floats
    voltage_v: Floats
    heat_w: Floats
    capacity_ah: Floats  # one for each row


def simulate(cell: SimulatedCell, start_s: float, days: float | None = None, step_s: float = 10.0) -> Samples:
    """Cycle a cell, with a sample every `step_s` and at both ends of each half-cycle, as a cycler logs them.

    With no `days` the test runs a little past end of life. A shorter run is a prefix of a longer one.
    """
    end_s = (_PAST_END * true_life_days(cell) + 0.25 if days is None else days) * DAY_S
    cycles = _cycles(cell, end_s + _HEAT_STEP_S)
    points_s = cycles.elapsed_s.ravel()
    end_s = min(end_s, points_s[-1])
    edges_s = cycles.elapsed_s.reshape(-1, _POINTS)[:, [0, -3, -2, -1]].ravel()
    at_s = np.union1d(np.arange(0, end_s, step_s).round(2), edges_s[edges_s < end_s])
    noise = np.random.default_rng(cell.seed).standard_normal((len(at_s), 3)) * _NOISE
    return Samples(
        start_s + at_s,
        (np.interp(at_s, points_s, cycles.current_a.ravel()) + noise[:, 0] * cell.nominal_ah).round(4),
        (np.interp(at_s, points_s, cycles.voltage_v.ravel()) + noise[:, 1]).round(4),
        (_temperature_c(cell, cycles, at_s, end_s) + noise[:, 2]).round(2),
    )


def true_capacities(cell: SimulatedCell) -> tuple[Floats, Floats]:
    """Return the day on which each cycle's discharge ends, and the charge in Ah that it delivers."""
    cycles = _cycles(cell, np.inf)
    return cycles.elapsed_s[:, -3] / DAY_S, cycles.capacity_ah


def true_life_days(cell: SimulatedCell) -> float:
    """Return the day of the first discharge at or under the end-of-life threshold."""
    day, capacity_ah = true_capacities(cell)
    ended = capacity_ah <= cell.eol_fraction * cell.nominal_ah
    if not ended.any():
        raise ValueError(f"This cell outlives {len(day)} cycles. Raise its ageing or its eol_fraction.")
    return float(day[ended.argmax()])


def fleet(count: int, seed: int = 0, like: SimulatedCell | None = None) -> list[SimulatedCell]:
    """Draw cells of one make that differ in charge policy, temperature, quality and knee."""
    like = like or SimulatedCell()
    cells = []
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        *fast, last = like.charge_policy
        weakness = rng.uniform(-1, 1)  # a weak cell has more resistance and ages sooner
        cells.append(
            replace(
                like,
                charge_policy=(*((round(c * rng.uniform(0.9, 1.15), 1), to) for c, to in fast), last),
                ambient_c=like.ambient_c + rng.uniform(-0.5, 0.8),
                first_fraction=like.first_fraction + rng.uniform(-0.008, 0.008),
                drop_v_per_c=like.drop_v_per_c * (1 + 0.03 * weakness),
                knee_loss=like.knee_loss * rng.uniform(0.85, 1.2),
                plating_loss=like.plating_loss * rng.uniform(0.85, 1.15),
                ageing=like.ageing * np.exp(0.2 * weakness),
                seed=int(rng.integers(2**31)),
            )
        )
    return cells


def _losses(cell: SimulatedCell) -> Floats:
    """The share of capacity lost before each cycle, until the cell is scrap."""
    rate_c, up_to = np.array(cell.charge_policy).T
    mean_c = np.average(rate_c, weights=np.diff(np.minimum(np.r_[0, up_to], 0.8)))
    stress = cell.ageing * (0.35 + 0.65 * (mean_c / 4.8) ** 2) * 2 ** ((cell.ambient_c - 30) / 20)
    wear = stress * np.arange(_MAX_CYCLES) / 1000
    clogging = cell.film_loss * np.sqrt(wear) + cell.crack_loss * wear**2
    plating = clogging**6 / (clogging**6 + cell.knee_loss**6)
    loss: Floats = clogging + np.cumsum(stress * cell.plating_loss * plating)
    return loss[cell.first_fraction * (1 - loss) > _SCRAP_FRACTION]


def _cycles(cell: SimulatedCell, until_s: float) -> _Cycles:
    """Enough cycles to last until then, or all that the cell has."""
    fastest_c = max(rate_c for rate_c, _ in cell.charge_policy)
    shortest_s = 0.9 * _SCRAP_FRACTION * 3600 * (1 / fastest_c + 1 / cell.discharge_c)
    loss = _losses(cell)[: int(min(until_s / shortest_s + 2, _MAX_CYCLES)), None]
    charge, discharge = _half_cycle(cell, loss, 1), _half_cycle(cell, loss, -1)
    step_s, rate_c, voltage_v, drop_v = np.concatenate([charge, discharge], axis=2)
    # Whole hundredths of a second add up exactly, so the edges of steps fall on samples.
    elapsed_s = (np.cumsum(np.maximum(np.round(step_s * 100), 1)) - 1).reshape(step_s.shape) / 100
    current_a = rate_c * cell.nominal_ah
    delivered_ah = -np.trapezoid(current_a[:, _POINTS:], elapsed_s[:, _POINTS:]) / 3600
    return _Cycles(elapsed_s, current_a, voltage_v, np.abs(current_a) * drop_v, np.asarray(delivered_ah))


def _half_cycle(cell: SimulatedCell, loss: Floats, sign: int) -> Floats:
    """Seconds since the point before, C-rate, voltage and voltage drop, for a charge (1) or discharge."""
    fraction = cell.first_fraction * (1 - loss)
    damage = np.sqrt(loss)
    soc, share = np.array(cell.open_circuit).T
    span_v = cell.max_v - cell.min_v
    open_v = cell.min_v + span_v * np.interp(_PROGRESS if sign > 0 else 1 - _PROGRESS, soc, share)
    headroom_v = cell.max_v - open_v if sign > 0 else open_v - cell.min_v
    if sign > 0:
        v_per_c = cell.drop_v_per_c * (1.12 + 1.2 * loss + (0.1 + 0.8 * damage) * _PROGRESS**3)
        lag_per_c = cell.diffusion_s * (1 + 2 * damage + 9 * _PROGRESS**16) / 3600  # the top fills slowly
    else:
        v_per_c = cell.drop_v_per_c * (1.04 + 0.45 * damage + (0.3 + 3.8 * damage) * _PROGRESS**3)
        lag_per_c = cell.diffusion_s * (0.7 + 13 * damage) / 3600
    policy = cell.charge_policy if sign > 0 else ((cell.discharge_c, 1.0),)
    rate_c = np.full_like(v_per_c, policy[-1][0])
    for step_c, up_to in reversed(policy[:-1]):
        rate_c[fraction * _PROGRESS * (1 - step_c * lag_per_c) < up_to] = step_c
    rate_c = np.maximum(np.minimum(rate_c, headroom_v / v_per_c), cell.cutoff_c)
    moved = np.maximum.accumulate(fraction * _PROGRESS * (1 - np.minimum(rate_c * lag_per_c, 0.5)), axis=1)
    drop_v = np.minimum(rate_c * v_per_c, headroom_v)
    half = np.zeros((4, len(loss), _POINTS))
    half[0, :, 1:-2] = 3600 * np.diff(moved) / ((rate_c[:, 1:] + rate_c[:, :-1]) / 2)
    half[1:, :, :-2] = sign * rate_c, open_v + sign * drop_v, drop_v
    half[0, :, -1] = cell.rest_s
    half[2, :, -2:] = half[2, :, -3:-2] - sign * span_v * np.array([0.005, 0.03])  # it relaxes at rest
    return half


def _temperature_c(cell: SimulatedCell, cycles: _Cycles, at_s: Floats, end_s: float) -> Floats:
    """One heat capacity, cooled by the chamber's air."""
    grid_s = np.arange(0, end_s + 2 * _HEAT_STEP_S, _HEAT_STEP_S)
    heat_w = np.interp(grid_s, cycles.elapsed_s.ravel(), cycles.heat_w.ravel())
    memory = np.exp(-np.arange(0, 6 * _COOLING_S, _HEAT_STEP_S) / _COOLING_S)
    mean_w = np.convolve(heat_w, memory / memory.sum())[: len(grid_s)]
    warming_c: Floats = cell.warming_c_per_w * np.interp(at_s, grid_s, mean_w)
    return cell.ambient_c + warming_c
