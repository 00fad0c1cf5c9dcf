"""The words of a cell's warning. Each names the cause that the data shows, and advises nothing that could damage it."""

import shlex
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from statistics import median

import numpy as np

from fadecast.features.faults import Fault
from fadecast.features.series import Series, differences, is_rescaled
from fadecast.features.spec import CellSpec
from fadecast.features.timeline import ENOUGH_SAMPLES, clock_was_set
from fadecast.features.tracker import Tracker
from fadecast.features.windows import Carry, Summary
from fadecast.pipeline.cell_config import CellConfig
from fadecast_storage.records import Cell

_SCATTER = 0.025  # of capacity, from one cycle to the next
_IMBALANCE = 0.025
_THEN_CORRECT = "in mqtt.sources; `fadecast cell correct` mends what is stored."
_FAULTS = {
    Fault.MILLIVOLTS: f'Voltages of about {{:,.0f}} look like millivolts. Set voltage_unit = "mV" {_THEN_CORRECT}',
    Fault.MILLIAMPS: "{:,.0f} Ah flowed one way. If the cell is really so large, give its nominal_capacity_ah. "
    f'If the currents are milliamperes, set current_unit = "mA" {_THEN_CORRECT}',
    Fault.TOO_LARGE: "The current is far too large for a cell of {nominal_ah:g} Ah: {:,.1f} Ah flowed one way. "
    "Check nominal_capacity_ah, and then the current sensor's scale.",
    Fault.TOO_SMALL: "The voltage keeps cycling, but the current reads only {:.2g} A for a cell of {nominal_ah:g} Ah. "
    "Check the current sensor's scale, and nominal_capacity_ah.",
    Fault.REVERSED: "Voltage falls on charge, so the current's sign looks reversed. "
    f'Set current_sign = "discharge-positive" {_THEN_CORRECT}',
    Fault.UNSIGNED: "The current is never {sign}, though the cell both charges and discharges, so it has no sign and "
    "capacity cannot be counted. Have the logger send a signed current.",
    Fault.VOLTAGE_RANGE: "Voltages of about {:.2f} V lie outside this cell type's range. Check its min_voltage and "
    "max_voltage, or give the cell its own entry under cell_types.",
    Fault.OVERLAP: "Two runs of samples overlap in time, and the cycles there are left out. The logger's clock "
    "stepped back (for local time, set timezone in mqtt.sources), or two channels share this id.",
    Fault.FROZEN: "The readings are stuck: the same current and voltage repeat for {:.1f} hours or more, and "
    "that time is left out. Check the logger and its link to the cycler.",
    Fault.GAPS: "The log has gaps of up to {:.0f} minutes under load, and a discharge with a gap is not measured. If "
    "the logger reports only changes, raise max_gap_minutes above that.",
    Fault.PROBE: "The temperature probe gives error values in {:.0f} % of samples, which are ignored. Check the probe.",
    Fault.KELVIN: f'Temperatures of about {{:.0f}} look like kelvin. Set temperature_unit = "K" {_THEN_CORRECT}',
}
_CONDITIONS = {
    "rate_a": "the discharge current (rate) went from {:.3g} to {:.3g} A",
    "celsius": "the temperature went from {:.0f} to {:.0f} °C",
    "top_v": "the upper voltage went from {:.2f} to {:.2f} V",
    "end_v": "the lower voltage went from {:.2f} to {:.2f} V",
    "hold_a": "the current at the end of the charge's hold went from {:.3g} to {:.3g} A",
}


def alarm_text(kind: str, figure: float) -> str:
    if kind == "sudden_loss":
        return f"It suddenly lost {100 * figure:.0f} % of its capacity. Check the cell, its contacts and its chamber."
    if kind == "short":
        return f"Its voltage has collapsed to {figure:.2f} V, as after a short circuit. Check the cell."
    return f"Its coulombic efficiency has fallen to {100 * figure:.0f} %: it loses charge, as through a soft short."


def of_faults(faults: Mapping[Fault, float], spec: CellSpec) -> Iterator[str]:
    for fault, text in _FAULTS.items():
        if fault in faults and not (fault in (Fault.REVERSED, Fault.TOO_LARGE) and Fault.UNSIGNED in faults):
            sign = "negative" if faults[fault] > 0 else "positive"
            yield text.format(faults[fault], nominal_ah=spec.nominal_ah, sign=sign)


def of_clock(cell: Cell, stray_count: int, open_index: int) -> Iterator[str]:
    if unit := cell.guessed_time_unit:
        yield f'Times look like {unit}, and were read so. Set time_unit = "{unit}" in mqtt.sources.'
    if stray_count >= ENOUGH_SAMPLES:
        yield (
            f"{stray_count:,} samples are dated far from the rest. They are stored but not used. "
            "Check the logger's clock."
        )
    if not clock_was_set(open_index):
        yield (
            'Samples are dated before 1990, so dates are too. Set the logger\'s clock, or time_field = "" '
            "in mqtt.sources."
        )


def of_model(config: CellConfig) -> Iterator[str]:
    if config.model_id and config.model is None:
        yield f"The stored model {config.model_id} is damaged and is not used. Activate another, or train again."


def of_cell(cell_id: str, summary: Summary, tracker: Tracker, spec: CellSpec) -> Iterator[str]:
    yield from (alarm_text(kind, figure) for kind, figure in summary.alarms.items())
    if (collapse := tracker.collapse) and "short" not in summary.alarms:
        cause = "the cell was taken out" if collapse.is_lasting else "a short circuit or an empty channel"
        yield f"The channel has read {collapse.volts:.2f} V since {_when(collapse.since_s)}, as after {cause}."
    if tracker.new_cell_s is not None:
        yield (
            f"Capacity stepped on {_when(tracker.new_cell_s)}, as if a new cell had taken this channel, so only what "
            f"came after is used. `fadecast cell split {shlex.quote(cell_id)} NAME` gives the old cell its own id."
        )
    anchor, carrier = tracker.of(tracker.anchor), tracker.of(tracker.carrier)
    if anchor and (newcomer := tracker.newcomer):
        yield f"{_change(anchor, newcomer, spec)} Health is still that of the last cycle before the change."
    elif anchor and carrier:
        yield f"{_change(anchor, carrier, spec)} Health is carried across from the cycles before the change."
    if tracker.is_strained:
        yield "These conditions hold back too much capacity to tell an end of life. Run a check-up as before."
    if len(recent := np.array(tracker.capacities_ah[-9:])) >= 7 and not tracker.from_checkups:
        scatter = float(np.median(np.abs(np.diff(recent, 2))) / 2 / np.median(recent))
        if scatter > _SCATTER:
            yield f"Capacity scatters by {100 * scatter:.0f} % between cycles. Log more often, and at a fixed interval."


def of_offset(carry: Carry) -> Iterator[str]:
    """With no rest to read it in, an offset shows only as charge that appears or vanishes."""
    usual = median(carry.tracker.efficiencies) if carry.tracker.usual_efficiency else 1.0
    if not carry.offsets_a and not carry.tracker.is_leaking and abs(usual - 1) > _IMBALANCE:
        yield (
            f"The cell gives out {100 * usual:.0f} % of the charge that it takes in, so the current sensor may have an "
            "offset. Add a short rest to the protocol, in which that can be read."
        )


def _change(old: Series, new: Series, spec: CellSpec) -> str:
    after = f"After {_when(old.last_s)}"
    if is_rescaled(old, new):
        factor = new.conditions.rate_a / old.conditions.rate_a
        return f"{after}, current and capacity both read {factor:.2g} times as much. Check the current sensor's scale."
    names = differences(old.conditions, new.conditions, spec) or ["rate_a"]
    parts = [_CONDITIONS[name].format(getattr(old.conditions, name), getattr(new.conditions, name)) for name in names]
    return f"{after}, {' and '.join(parts)}."


def _when(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M UTC")
