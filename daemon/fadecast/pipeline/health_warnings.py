"""The words for what is in doubt about a cell's health. Each names the cause, the figure and what settles it."""

import shlex
from collections.abc import Iterator

import numpy as np

from fadecast.features.discharges import Flaw
from fadecast.health import Health, Role
from fadecast.health.assessment import UNMEASURED_CYCLES
from fadecast.health.conditions import differences, typical
from fadecast.health.cycle_table import is_steep, middle
from fadecast.health.end_of_life import Efficiency
from fadecast.health.reference import is_rescaled
from fadecast.health.steps import SUDDEN_LOSS, Step, first_checkup_excess
from fadecast.pipeline.cell_data import cycle_labels
from fadecast.samples import Ints

NEVER_ABOVE = (
    "Capacity has never been above the end-of-life threshold. "
    'Check nominal_capacity_ah, or set eol_reference = "first".'
)
_ONLY_AT_FIRST = (
    "The cycles that measure health have never been above the end-of-life threshold, though others have. If they are "
    'faster or colder, set eol_reference = "first".'
)
_NO_AXIS = "The table has neither cycles nor days for this cell, so its life cannot be told or forecast."
_SMALL_STEP, _RECENT_POINTS = 0.07, 50  # a step of a smaller share, with no known cause, is mentioned only for so long
_OVERDUE = 1.5  # times the longest run of other cycles so far, after which health is no longer being measured
_UNSEEN_LOSS = 0.007  # of the capacity: so much fade may have gone unmeasured before that is said
_SCATTER = 0.025  # of the capacity, from one cycle to the next
_IMBALANCE = 0.025  # of coulombic efficiency
_LITHIUM_ION_V = 3.4  # chemistries that charge to less may have a low efficiency by design
_FIXED, _FIXED_CYCLES = 0.001, 50  # no cell keeps its capacity so closely for so many cycles
_CONDITIONS = {
    "rate": "the discharge current (rate) went from {:.3g} to {:.3g}",
    "temperature_c": "the temperature went from {:.0f} to {:.0f} °C",
    "top_v": "the upper voltage went from {:.2f} to {:.2f} V",
    "end_v": "the lower voltage went from {:.2f} to {:.2f} V",
    "hold_a": "the current at the end of the charge's hold went from {:.3g} to {:.3g} A",
    "is_checkup": "no row is marked as a check-up",
}


def sudden_loss_text(step: Step) -> str:
    """Word a sudden loss, for the warning and for the alert."""
    return f"It suddenly lost {-100 * step.share:.0f} % of its capacity. Check the cell, its contacts and its chamber."


def soft_short_text(efficiency: Efficiency) -> str:
    """Word a soft short, for the warning and for the alert."""
    percent = 100 * efficiency.recent
    return f"Its coulombic efficiency has fallen to {percent:.0f} %: it loses charge, as through a soft short."


def health_warnings(
    cell_id: str, health: Health, knows_offset: bool = True, explains_gaps: bool = True, is_table: bool = False
) -> Iterator[str]:
    """Word all that a user should know before trusting this health."""
    words, table, efficiency = _Words(cell_id, health, is_table), health.table, health.efficiency
    yield from words.of_steps()
    if efficiency and efficiency.is_leaking:
        yield soft_short_text(efficiency)
    elif efficiency and not knows_offset and _is_out_of_balance(efficiency.recent, health.spec.max_v):
        yield (
            f"The cell gives out {100 * efficiency.recent:.0f} % of the charge that it takes in, so the current sensor "
            "may have an offset. Add a short rest to the protocol, in which that can be read."
        )
    if change := health.changes[-1] if health.changes else None:
        baseline = words.command("baseline", change.after[0])
        changed = words.of_change(change.before, change.after[:12])
        yield f"{changed} Health is carried across from the cycles before. {baseline} starts afresh."
        if change.is_strained:
            yield "These conditions hold back too much capacity to tell an end of life. Run a check-up as before."
    if unmeasured := words.of_unmeasured(explains_gaps):
        yield unmeasured
    if not len(health.points):
        return
    if not health.was_above:
        yield _ONLY_AT_FIRST if (table.capacity > health.spec.eol_fraction * health.full).any() else NEVER_ABOVE
    if loss := words.of_loss_since_checkup():
        yield loss
    if (excess := first_checkup_excess(health.points)) and health.spec.of_first and not any(table.is_vouched == 1):
        yield (
            f"It lost {100 * excess:.0f} % after its first check-up, and little since. If that was formation, use "
            f"{words.command('baseline', health.points.first_row[1])}, and if it is real, {words.command('same')}."
        )
    if is_steep(table) and table.is_checkup[0] != 1 and table.cycle[1] - table.cycle[0] == 1 and np.isnan(table.day[0]):
        yield (
            "Capacity falls so far from row to row that each is taken for a check-up. If they are formation or a rate "
            f"test, {words.command('baseline', len(table) - 1)} starts from the last."
        )
    if np.isnan(table.cycle[0]) and np.isnan(table.day[0]):
        yield _NO_AXIS
    recent = health.points.capacity[-_FIXED_CYCLES:]
    if len(recent) >= 9 and not (health.checkups or health.end or health.is_unsettled):
        if (scatter := middle(np.abs(np.diff(recent[-9:], 2))) / 2 / middle(recent[-9:])) > _SCATTER:
            advice = "" if is_table else " Log more often, and at a fixed interval."
            yield f"Capacity scatters by {100 * scatter:.0f} % between cycles.{advice}"
        elif len(recent) == _FIXED_CYCLES and np.ptp(np.sort(recent)[2:-2]) < _FIXED * recent[-1] and _is_fixed(health):
            yield (
                "Every discharge delivers the same, so it seems to be ended by time or by amount. Health will not "
                "fall until the cell can no longer deliver that. Add a full discharge now and then."
            )


def _is_out_of_balance(efficiency: float, max_v: float) -> bool:
    return efficiency > 1 + _IMBALANCE or (efficiency < 1 - _IMBALANCE and max_v > _LITHIUM_ION_V)


def _is_fixed(health: Health) -> bool:
    """A fixed discharge ends at an ever lower voltage as the cell ages. A table shows it only by never changing."""
    end_v, capacity = health.table.end_v[health.points.row], health.points.capacity
    if np.isnan(end_v).all():
        return bool(np.ptp(capacity) < _FIXED / 10 * capacity[0])
    return bool(typical(end_v[:9]) - typical(end_v[-9:]) > 0.002 * health.spec.span_v)


class _Words:
    def __init__(self, cell_id: str, health: Health, is_table: bool) -> None:
        self._id, self._health, self._is_table = shlex.quote(cell_id), health, is_table

    def cycle(self, row: int) -> str:
        return f"{cycle_labels(self._health.table)[row]:.0f}"

    def command(self, name: str, row: int | None = None) -> str:
        return f"`fadecast cell {name} {self._id}{'' if row is None else f' {self.cycle(row)}'}`"

    def of_steps(self) -> Iterator[str]:
        health, same = self._health, self.command("same")
        is_same, is_real = f"If it is the same cell, say so with {same}.", f"If it is real, say so with {same}."
        part = f"{self.command('split')[:-1]} NAME` gives the old cell its own id"
        if health.earlier_cycles:
            yield (
                f"Capacity stepped at cycle {self.cycle(0)}, as if a new cell had taken this channel, so only what "
                f"came after is used. {'' if self._is_table else f'{part}. '}{is_same}"
            )
        for step in health.steps:
            if health.table.is_vouched[step.row] == 1 or (health.end and step.row > health.end.row):
                continue
            size, cycle = f"{100 * abs(step.share):.0f} %", self.cycle(step.row)
            way, is_recent = (
                "fell" if step.share < 0 else "rose",
                (health.points.row >= step.row).sum() <= _RECENT_POINTS,
            )
            moved = f"Capacity {way} by {size} at one step, at cycle {cycle}"
            if step.cause == "unconfirmed":
                last = np.flatnonzero(np.isin(health.roles[health.earlier_cycles :], (Role.REFERENCE, Role.OUTLIER)))[
                    -1
                ]
                until = f"-{self.cycle(last)}" * bool(last > step.row)
                yield (
                    f"{moved}, and nothing has confirmed that yet. If the value is wrong, use "
                    f"{self.command('ignore', step.row)[:-1]}{until}`, and if it is right, {same}."
                )
            elif step is health.sudden_loss:
                yield f"{sudden_loss_text(step)} That was at cycle {cycle}. {is_real}"
            elif step.cause == "after_break":
                other = self.command("baseline", step.row) + " starts afresh" if self._is_table else part
                yield f"{moved}, after a break. {is_same} If a new cell took the channel, {other}."
            elif step.cause == "formation":
                if abs(step.share) > SUDDEN_LOSS and (health.spec.of_first or not health.was_above):
                    yield (
                        f"Capacity {way} by {size} up to cycle {cycle}, so the cycles before are taken for formation. "
                        f"{self.command('baseline', step.row)} confirms that, and {self.command('baseline', 0)} "
                        "counts them."
                    )
            elif step.cause == "unknown" and (is_recent or abs(step.share) > _SMALL_STEP):
                yield f"{moved}. Check the cell, its contacts and its chamber. {is_real}"

    def of_change(self, before: Ints, after: Ints) -> str:
        return f"After cycle {self.cycle(before[-1])}, {self._differences(before, after)}."

    def _differences(self, before: Ints, after: Ints) -> str:
        table = self._health.table
        if is_rescaled(table, before, after):
            factor = float(typical(table.rate[after]) / typical(table.rate[before]))
            return f"current and capacity both read {factor:.2g} times as much. Check the current sensor's scale"
        names = differences(table, before, after, self._health.spec)
        values = [[float(typical(getattr(table, name)[rows])) for rows in (before, after)] for name in names]
        parts = [_CONDITIONS[name].format(*pair) for name, pair in zip(names, values, strict=True)]
        return " and ".join(parts) or "each discharge waited a day or more after its charge"

    def of_loss_since_checkup(self) -> str | None:
        """Word a loss that the other cycles have shown since health was last measured."""
        health, last = self._health, self._health.points.row[-1]
        rows = last + np.flatnonzero(health.roles[health.earlier_cycles + last :] == Role.OTHER_CONDITIONS)
        if len(rows) < 6 or health.end or differences(health.table, rows[:3], rows[-3:], health.spec):
            return None
        loss = 1 - middle(health.table.capacity[rows[-3:]]) / middle(health.table.capacity[rows[:3]])
        text = f"Its other cycles have lost {100 * loss:.0f} % since health was measured at cycle {self.cycle(last)}."
        return f"{text} Run a check-up before you trust its health or its date." if loss > SUDDEN_LOSS else None

    def of_unmeasured(self, explains_gaps: bool) -> str | None:
        """Why the cell cycles on while its health is missing, or is no longer measured."""
        health, table, spec = self._health, self._health.table, self._health.spec
        rows, roles = health.points.row, health.roles[health.earlier_cycles :]
        since = np.arange(rows[-1] + 1 if len(rows) else 0, len(table))
        is_overdue = len(since) >= UNMEASURED_CYCLES + _OVERDUE * (np.diff(rows).max(initial=1) - 1)
        if len(rows) > 1 and len(since) and not health.checkups:
            # The reference cycle may come so seldom that the cell has faded meanwhile.
            loss_per_cycle = (1 - health.points.capacity[-1] / health.first) / (rows[-1] - rows[0])
            is_overdue |= len(since) * loss_per_cycle > _UNSEEN_LOSS
        is_overdue |= bool(len(rows) and len(since)) and is_rescaled(table, rows, since)
        role = np.bincount(roles[since[-9:]], minlength=1).argmax()
        if not is_overdue or health.end or role in (Role.OUTLIER, Role.IGNORED):
            return None
        own = since[roles[since] == role][-9:]
        flaw = np.bincount(np.nan_to_num(table.flaw[own]).astype(np.int64)).argmax()
        state = (
            f"Health is still that of cycle {self.cycle(rows[-1])}"
            if len(rows)
            else "Capacity is not measured, and there is no date"
        )
        if flaw == Flaw.NONE:
            return f"{state}: since then, {self._differences(rows[-3:], own)}." if len(rows) else None
        if not explains_gaps:
            return None
        if flaw == Flaw.GAP:
            return f"{state}: the discharges have gaps. Check the logger, or raise max_gap_minutes."
        name, limit_v, volts = (
            ("max_voltage", spec.max_v, table.top_v)
            if flaw == Flaw.CHARGE_CUT_SHORT
            else ("min_voltage", spec.min_v, table.end_v)
        )
        at_v, half = float(typical(volts[own])), "charges" if flaw == Flaw.CHARGE_CUT_SHORT else "discharges"
        where = f"end at {at_v:.2f} V, short of {name} ({limit_v:g} V)" if at_v == at_v else f"do not reach {name}"
        return (
            f"{state}: the {half} {where}. Check that setting, or add a full cycle now and then. "
            f"{self.command('baseline', own[0])} makes cycles like these the measure."
        )
