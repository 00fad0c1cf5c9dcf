"""The words of a cell's warning. Each names the cause that the data shows, and advises nothing that could damage it."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from fadecast.features.channel import Channel, Collapse
from fadecast.features.faults import Fault
from fadecast.features.spec import CellSpec
from fadecast.features.timeline import ENOUGH_SAMPLES, clock_was_set
from fadecast.pipeline.cell_config import CellConfig
from fadecast_storage.records import Cell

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


def short_text(collapse: Collapse) -> str:
    """Word a dead short, for the warning and for the alert."""
    return f"Its voltage has collapsed to {collapse.volts:.2f} V, as after a short circuit. Check the cell."


def of_channel(channel: Channel) -> Iterator[str]:
    """Word a voltage that has collapsed."""
    if collapse := channel.collapse:
        cause = "the cell was taken out" if collapse.is_lasting else "a short circuit or an empty channel"
        text = f"The channel has read {collapse.volts:.2f} V since {_when(collapse.since_s)}, as after {cause}."
        yield short_text(collapse) if collapse.is_dead_short else text


def _when(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M UTC")
