"""A cell's health, from its whole cycle table. Pure functions: no database, socket or clock.

    health = assess(table, spec)
    health.percent, health.roles, health.steps, health.end, health.curve

Nothing is remembered between calls, so a later cycle can change what an earlier one is taken for. What was known at a
past moment is `assess(table[:count], spec)`. `assessment.py` has the order of the rules.
"""

from fadecast.health.assessment import Health, assess
from fadecast.health.curve import HealthCurve
from fadecast.health.cycle_table import CycleTable, Role

__all__ = ["CycleTable", "Health", "HealthCurve", "Role", "assess"]
