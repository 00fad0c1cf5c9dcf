"""Sorting cycles into series of like conditions. A capacity means nothing apart from its conditions."""

import numpy as np

from fadecast.features.spec import SAME_RATE, CellSpec
from fadecast.health.cycle_table import CycleTable
from fadecast.samples import Floats, Ints

NAMES = ("rate", "temperature_c", "top_v", "end_v", "hold_a", "is_checkup")

# Two cycles are alike within these, which are about what moves a capacity by one percent:
_CELSIUS = 5.0
_TOP_SHARE, _END_SHARE = 0.04, 0.15  # of the voltage span; the end of a discharge is steep, and so loosely caught
_HOLD_C = 0.1  # beyond twice the other's current at the end of the charge
# Conditions that move by less than this share of those limits from cycle to cycle are drifting, as a room's temperature
# or a pack's cut-off does. Nobody changed the protocol.
_DRIFT = {"rate": 0.3, "temperature_c": 1.0, "top_v": 0.5, "end_v": 0.5, "hold_a": 0.5, "is_checkup": 0.0}
MOSTLY = 0.75  # of the places where two series meet must show a thing, or it is chance
_MOST_SERIES = 32  # any further conditions share one last series


def scaled(table: CycleTable, rows: Ints, spec: CellSpec) -> Floats:
    """Give a row for each of NAMES, scaled so that two cycles are alike if no row differs by more than one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array(
            [
                np.log(table.rate[rows]) / np.log(SAME_RATE),
                table.temperature_c[rows] / _CELSIUS,
                table.top_v[rows] / (_TOP_SHARE * spec.span_v),
                table.end_v[rows] / (_END_SHARE * spec.span_v),
                np.log2(table.hold_a[rows] + _HOLD_C * spec.nominal_ah),
                2.0 * (table.is_checkup[rows] == 1),
            ]
        )


def typical(values: Floats) -> Floats:
    """Return the median along the last axis, leaving out NaN."""
    lower = np.maximum((values == values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values), lower, axis=-1)[..., 0]


def differences(table: CycleTable, ours: Ints, theirs: Ints, spec: CellSpec) -> list[str]:
    """Name the conditions in which two sets of rows are not alike."""
    apart = np.abs(typical(scaled(table, ours, spec)) - typical(scaled(table, theirs, spec)))
    return [name for name, distance in zip(NAMES, apart, strict=True) if distance > 1]


def sort_into_series(table: CycleTable, rows: Ints, spec: CellSpec) -> Ints:
    """Give each of these rows the number of its series. Series are numbered in the order in which they first appear."""
    values, series = scaled(table, rows, spec), np.zeros(len(rows), np.int64)
    if not (np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1) > 1).any():
        return series
    left = np.arange(len(rows))
    for number in range(_MOST_SERIES):
        if not len(left):
            break
        rest = values[:, left]
        near = np.asarray(~(np.abs(rest - rest[:, :1]) > 1).any(axis=0))
        # The first cycle may lie at the edge of its kind, or lack a figure, so the next few place the centre.
        near[1:] = ~(np.abs(rest[:, 1:] - typical(rest[:, near][:, :9])[:, None]) > 1).any(axis=0)
        left = left[~near]
        series[left] = number + 1
    return _joined_across_drift(series, values)


def _joined_across_drift(series: Ints, values: Floats) -> Ints:
    edges = np.flatnonzero(series[1:] != series[:-1])
    is_gradual = np.asarray(
        ~([_DRIFT[name] for name in NAMES] < np.abs(values[:, edges + 1] - values[:, edges]).T).any(axis=1)
    )
    pairs = np.sort([series[edges], series[edges + 1]], axis=0)
    joined = np.arange(series.max() + 1)
    for first, second in np.unique(pairs[:, is_gradual], axis=1).T if is_gradual.any() else ():
        if is_gradual[(pairs[0] == first) & (pairs[1] == second)].mean() >= MOSTLY:
            keep, drop = sorted((joined[first], joined[second]))
            joined[joined == drop] = keep
    return joined[series]
