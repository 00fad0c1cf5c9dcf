"""A group's health as one line with its spread, to be drawn over other groups'."""

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.health import HealthCurve
from fadecast.lab.queries.groups import Group, Unit, evenly_spaced
from fadecast.model.general.curves import usable, without_glitches
from fadecast.samples import Floats
from fadecast.workspace import Lab
from fadecast_storage.views.groups import Replicate, read_curve, read_replicates

_POINTS, _MOST_CELLS = 120, 24  # more of either would slow the page and hardly change the line


class Overlay(msgspec.Struct, frozen=True):
    """Holds health in percent. A finished cell keeps its last value, or the mean would rise as weak cells end."""

    age: list[float] = []  # as far as half the cells have been measured
    mean: list[float] = []
    low: list[float] = []  # the least and the greatest cell
    high: list[float] = []
    forecast_age: list[float] = []  # from there on, with each running cell continued by its forecast
    forecast_mean: list[float] = []
    forecast_low: list[float] = []  # the mean of the cells' bands
    forecast_high: list[float] = []


def overlay(lab: Lab, group: Group, unit: Unit) -> Overlay:
    """Average a group's measured health, and continue it by the cells' forecasts."""
    is_over = {cell.cell_id: cell.state in ("end_of_life", "stopped") for cell in group.cells}
    with lab.db.read() as connection:
        replicates = [one for one in read_replicates(connection, group.name) if not one.is_reused]
        chosen = evenly_spaced(replicates, _MOST_CELLS)
        found = [(*lines, is_over.get(one.cell_id)) for one in chosen if (lines := _lines(connection, one, unit))]
    if not found:
        return Overlay()
    until = float(np.median([past[0, -1] for past, _, _ in found]))
    age = np.linspace(min(past[0, 0] for past, _, _ in found), until, _POINTS)
    # Rows of age, health and its band. A younger cell goes on by its forecast, or the mean would jump where it stops.
    joined = [(np.hstack([past[[0, 1, 1, 1]], ahead]), over or ahead.size) for past, ahead, over in found]
    health = np.array([np.interp(age, line[0], line[1], right=None if goes_on else np.nan) for line, goes_on in joined])
    measured = [age, np.nanmean(health, axis=0), np.nanmin(health, axis=0), np.nanmax(health, axis=0)]
    whole = [line for line, goes_on in joined if goes_on]
    future = []
    if any(ahead.size for _, ahead, _ in found) and (end := float(np.median([line[0, -1] for line in whole]))) > until:
        age = np.linspace(until, end, _POINTS)
        future = [age, *(np.mean([np.interp(age, line[0], line[row]) for line in whole], axis=0) for row in (1, 2, 3))]
    return Overlay(*(np.round(values, 3).tolist() for values in measured + future))


def _lines(connection: Connection, one: Replicate, unit: Unit) -> tuple[Floats, Floats] | None:
    """Return the measured curve without its glitches, and the forecast beyond it."""
    age, health = read_curve(connection, "cycles", one.cell_id, (unit[:-1], "soh_percent"))
    curve = usable(HealthCurve.against(age, health, one.from_checkups))
    if not len(curve.age):
        return None
    past = np.array(without_glitches(curve) if len(curve.age) > 2 else (curve.age, curve.percent))
    ahead = read_curve(connection, "forecast_curve", one.cell_id, (unit[:-1], "soh_percent", "soh_low", "soh_high"))
    return past, ahead[:, ahead[0] > past[0, -1]]
