"""The rows of the stored cycle table, with what health has made of each cycle."""

import zlib
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from fadecast.features.discharges import Discharge
from fadecast.health import Health, Role
from fadecast.model.history import History
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import Floats
from fadecast_storage.records import CycleRow, Window
from fadecast_storage.table_parts import Columns

_LOGGED_CHARGE = 0.02  # of the discharge: a smaller charge is noise, and the real one was not logged


@dataclass
class CycleWrites:
    """What must be written so that the stored cycles follow the present health."""

    new: list[CycleRow] = field(default_factory=list)  # of the windows that were built again
    windows: list[Window] = field(default_factory=list)  # others, whose cycles are now taken for something else
    roles: list[tuple[int, int, float | None, int, int]] = field(default_factory=list)  # see `derived.write_roles`
    table: dict[str, list[float | None]] | None = None  # a capacity table's columns, if they have changed


def window_cycles(plan: WindowPlan, history: History) -> CycleWrites:
    """Give the plan's windows their capacities, and find the cycles whose number, role or scale has changed."""
    channel, health, writes = history.channel, history.health, CycleWrites()
    judged = np.column_stack([channel.table.cycle, health.roles, _scaled(channel.table.capacity, health)])
    capacities = [None] * history.start + _listed(history.soh_percent * health.full / 100)
    stops, data = channel.cycle_counts.tolist(), judged.tobytes()
    for (index, row), start, stop, capacity_ah in zip(plan.rows.items(), [0, *stops], stops, capacities, strict=False):
        roles_digest = zlib.crc32(data[start * judged.strides[0] : stop * judged.strides[0]])
        if (row.roles_digest, row.capacity_ah) == (roles_digest, capacity_ah):
            continue
        plan.rows[index] = replace(row, roles_digest=roles_digest, capacity_ah=capacity_ah)
        own = [(int(cycle), int(role), ah if ah == ah else None) for cycle, role, ah in judged[start:stop].tolist()]
        if built := plan.rebuilt.get(index):
            cycles = enumerate(zip(built.features.discharges, own, strict=True))
            writes.new += [_cycle_row(index, position, one, *verdict) for position, (one, verdict) in cycles]
        else:
            writes.windows.append(plan.rows[index])
            writes.roles += [(*verdict, index, position) for position, verdict in enumerate(own)]
    return writes


def _scaled(capacity: Floats, health: Health) -> Floats:
    return np.where((health.scale != 1) & (health.roles == Role.REFERENCE), capacity * health.scale, np.nan)


def _listed(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in values.tolist()]


def _cycle_row(index: int, position: int, one: Discharge, cycle: int, role: int, health_ah: float | None) -> CycleRow:
    charge = one.charge if one.charge.ah > _LOGGED_CHARGE * one.ah else None
    return CycleRow(
        index,
        position,
        one.start_s,
        one.end_s,
        one.ah,
        -one.mean_a,
        is_full=int(not one.flaw),
        charge_ah=charge.ah if charge else None,
        charge_wh=charge.volt_ah if charge else None,
        discharge_wh=one.volt_ah,
        throughput_ah=one.throughput_ah,
        resistance_ohm=one.step_va / one.step_aa if one.step_va > 0 else None,
        temperature_c=one.celsius_ah / one.probed_ah if one.probed_ah else None,
        top_v=one.charge.top_v or None,
        end_v=one.end_v,
        hold_a=charge.end_a if charge else None,
        cycle=cycle,
        role=role,
        health_ah=health_ah,
    )


def table_cycles(columns: Columns, capacity: Floats, health: Health, to_ah: float) -> dict[str, list[float | None]]:
    """Give a joined capacity table as columns of the cycle table. `capacity` is in the unit that health counts in."""
    given = columns["capacity"]
    stored: Columns = {
        name: columns[name] for name in ("day", "throughput_ah", "temperature_c", "top_v", "end_v") if name in columns
    }
    stored |= {"capacity": given, "capacity_ah": given * to_ah, "role": health.roles.astype(np.float64)}
    stored["health_ah"] = _scaled(capacity, health) if capacity is given else capacity * health.scale
    if "cycle" in columns:
        stored["cycle"] = np.floor(columns["cycle"] + 0.5)
    if "charge" in columns:
        stored["charge_ah"] = columns["charge"] * to_ah
    if "efficiency" in columns or "charge" in columns:
        stored["efficiency"] = (
            columns["efficiency"] if "efficiency" in columns else given / columns["charge"].clip(1e-12)
        )
    if "current_a" in columns:
        stored["mean_current_a"] = -columns["current_a"]
    return {name: _listed(values) for name, values in stored.items()}
