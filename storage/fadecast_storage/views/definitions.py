"""The views, which are the public face of the database. Columns may be added, never changed or removed."""

from fadecast_storage.tables import ROLES, SHARE_NAMES
from fadecast_storage.views.groups import group_status_query

_SAME_END = 0.02  # a forecast of when another capacity is reached, as after a change of threshold, cannot be scored


def view_queries(dialect: str) -> dict[str, str]:
    """Return the SQL of each view, by its name."""

    def instant(seconds: str) -> str:
        if dialect == "sqlite":
            return f"strftime('%Y-%m-%dT%H:%M:%SZ', CAST({seconds} AS INTEGER), 'unixepoch')"
        return f"to_timestamp(trunc({seconds}))"

    def day(seconds: str) -> str:
        return f"(({seconds}) - c.first_s) / 86400.0"

    def capacities(row: str) -> str:
        def specific(unit: str, size: str) -> str:
            return (
                f"CASE WHEN o.capacity_unit = '{unit}' THEN {row}.capacity ELSE 1000 * {row}.capacity_ah / {size} END"
            )

        return f"""COALESCE({row}.capacity, {row}.capacity_ah) AS capacity,
                COALESCE(o.capacity_unit, 'Ah') AS capacity_unit, {specific("mAh/g", "o.mass_g")} AS capacity_mah_g,
                {specific("mAh/cm2", "o.area_cm2")} AS capacity_mah_cm2"""

    def paced(cycle: str) -> str:
        """The day of a cycle in a table that has no days of its own, at the pace that `cycles_per_day` gave it."""
        is_paced = "EXISTS (SELECT 1 FROM attribute_log WHERE cell = c.id AND name = 'cycles_per_day')"
        return f"CASE WHEN c.is_table AND o.day > 0 AND {is_paced} THEN {cycle} * o.day / NULLIF(o.cycle, 0) END"

    roles = " ".join(f"WHEN {number} THEN '{name}'" for number, name in enumerate(ROLES))
    is_reference = "CASE WHEN d.role = 0 THEN 1 ELSE 0 END"
    is_full = f"CASE d.role WHEN 0 THEN 1 WHEN {ROLES.index('partial')} THEN 0 ELSE d.is_full END"
    today = f"COALESCE({day('c.last_s')}, o.day)"
    issued = f"CASE WHEN c.is_table THEN f.day ELSE {day('(f.window_index + 1) * 43200.0')} END"
    # A capacity table may have cycles and no days.
    share = f"""CASE WHEN c.is_table AND f.eol_cycle + o.eol_cycle IS NOT NULL THEN f.cycle / NULLIF(o.eol_cycle, 0)
        ELSE ({issued} - o.start_day) / NULLIF(o.eol_day - o.start_day, 0) END"""
    shares = ", ".join(f"w.{name}" for name in SHARE_NAMES)
    changes = ", ".join(f"w.{name} - p.{name} AS {name}_change" for name in SHARE_NAMES)
    return {
        "cell_status": f"""
            SELECT c.cell_id, c.cell_type, COALESCE(o.state, 'waiting') AS state, c.sample_count,
                {instant("c.last_s")} AS last_seen, {today} AS day, o.capacity_ah, o.soh_percent,
                o.eol_day, o.eol_day_low, o.eol_day_high,
                {instant("c.first_s + o.eol_day * 86400")} AS eol_at,
                CASE WHEN o.eol_day < {today} THEN 0.0 ELSE o.eol_day - {today} END AS remaining_days,
                o.remaining_cycles, o.knee_day, COALESCE(o.basis, 'none') AS basis, o.warning, o.model_id,
                {instant("c.first_s + o.eol_day_low * 86400")} AS eol_at_low,
                {instant("c.first_s + o.eol_day_high * 86400")} AS eol_at_high,
                {instant("c.first_s")} AS first_seen, o.eol_percent, o.capacity_basis, c.stray_count,
                CAST(c.excluded AS INTEGER) AS excluded, c.note, o.cycle, o.eol_cycle, o.eol_cycle_low,
                o.eol_cycle_high, c.group_name, o.end_reason, {capacities("o")}, o.channel
            FROM cells c LEFT JOIN statuses o ON o.cell = c.id""",
        "forecast_history": f"""
            SELECT c.cell_id, {issued} AS day, f.eol_day, f.eol_day_low,
                f.eol_day_high, f.model_id, f.soh_percent, f.knee_day, f.basis, f.warning, f.cycle, f.eol_cycle,
                f.eol_cycle_low, f.eol_cycle_high, f.is_backtest
            FROM cells c JOIN forecasts f ON f.cell = c.id""",
        "forecast_curve": f"""
            SELECT c.cell_id, COALESCE(p.day + o.paused_days, {paced("p.cycle")}) AS day,
                p.soh_percent, p.soh_low, p.soh_high, p.cycle
            FROM cells c JOIN statuses o ON o.cell = c.id JOIN forecast_points p ON p.cell = c.id
            WHERE o.basis IN ('model', 'trend')""",
        "window_features": f"""
            SELECT c.cell_id, {instant("w.window_index * 43200.0")} AS window_start,
                {day("(w.window_index + 1) * 43200.0")} AS day, w.coverage, w.capacity_ah, {shares},
                {changes}, w.sqrt_day, w.sample_count
            FROM cells c JOIN windows w ON w.cell = c.id
                LEFT JOIN windows p ON p.cell = w.cell AND p.window_index = w.window_index - 1
            WHERE w.next_index IS NOT NULL AND w.coverage IS NOT NULL""",
        "discharges": f"""
            SELECT c.cell_id, {day("d.end_s")} AS day, d.capacity_ah, {is_full} AS is_full,
                {is_reference} AS is_comparable, d.mean_current_a, {instant("d.start_s")} AS started_at,
                {instant("d.end_s")} AS ended_at
            FROM cells c JOIN cycle_log d ON d.cell = c.id WHERE NOT c.is_table""",
        "cycles": f"""
            SELECT c.cell_id, d.cycle, COALESCE(d.day, {day("d.end_s")}, {paced("d.cycle")}) AS day, d.charge_ah,
                d.capacity_ah AS discharge_ah, d.charge_wh, d.discharge_wh,
                COALESCE(d.efficiency, d.capacity_ah / d.charge_ah) AS coulombic_efficiency, d.throughput_ah,
                d.resistance_ohm, d.temperature_c, {is_reference} AS is_reference,
                CASE WHEN d.role = 0 THEN 100 * COALESCE(d.health_ah, d.capacity, d.capacity_ah) / o.full_ah END
                    AS soh_percent,
                {is_full} AS is_full, d.mean_current_a, d.top_v AS start_voltage, d.end_v AS end_voltage,
                d.hold_a AS charge_end_current_a, CASE d.role {roles} END AS role, {capacities("d")}
            FROM cells c JOIN cycle_log d ON d.cell = c.id LEFT JOIN statuses o ON o.cell = c.id""",
        "cell_attributes": """
            SELECT c.cell_id, a.name, a.value FROM cells c JOIN attribute_log a ON a.cell = c.id
            WHERE a.value <> '' AND a.name <> 'group'
                AND a.source = (SELECT max(source) FROM attribute_log WHERE cell = a.cell AND name = a.name)""",
        "track_record": f"""
            SELECT c.cell_id, c.cell_type, {issued} AS day, f.cycle, 100 * {share} AS life_percent,
                f.eol_day, f.eol_day_low, f.eol_day_high, o.eol_day AS true_eol_day,
                f.eol_cycle, o.eol_cycle AS true_eol_cycle,
                100 * COALESCE((f.eol_day - o.eol_day) / NULLIF(o.eol_day - o.start_day, 0),
                    (f.eol_cycle - o.eol_cycle) / NULLIF(o.eol_cycle, 0)) AS error_percent,
                CASE WHEN COALESCE(o.eol_day BETWEEN f.eol_day_low AND f.eol_day_high,
                    o.eol_cycle BETWEEN f.eol_cycle_low AND f.eol_cycle_high) THEN 1 ELSE 0 END AS held,
                f.basis, f.model_id, COALESCE(f.trained_on, 0) AS trained_on, f.is_backtest
            FROM cells c JOIN statuses o ON o.cell = c.id JOIN forecasts f ON f.cell = c.id
            WHERE o.state = 'end_of_life' AND f.basis IN ('model', 'trend') AND {share} BETWEEN 0 AND 1
                AND COALESCE(abs(100 * f.eol_capacity / (o.full_ah * o.eol_percent) - 1), 0) < {_SAME_END}""",
        "group_status": group_status_query(),
        "region_bounds": "SELECT cell_type, variable, bound_1, bound_2, bound_3, bound_4 FROM bound_rows",
        "models": f"""
            SELECT m.model_id, m.cell_type,
                CASE WHEN m.model_id = COALESCE(t.chosen_id, t.pretrained_id) THEN 1 ELSE 0 END AS is_active,
                m.source, {instant("m.created_s")} AS created_at, m.cell_count, m.scores
            FROM model_store m LEFT JOIN type_models t ON t.cell_type = m.cell_type""",
        "training_decisions": f"""
            SELECT id, cell_type, {instant("at_s")} AS decided_at, outcome, reason, candidate_id, previous_id,
                finished_cells, window_count, scores
            FROM training_runs""",
        "alerts": f"""
            SELECT id, CASE WHEN kind <> 'retraining_failed' THEN subject END AS cell_id, kind, message,
                {instant("at_s")} AS happened_at, {instant("raised_s")} AS raised_at,
                {instant("cleared_s")} AS cleared_at, mqtt, webhook
            FROM alert_log""",
        "refusals": f"""
            SELECT id, {instant("at_s")} AS received_at, topic, reason, detail, payload FROM refusal_log""",
        "refusal_counts": "SELECT reason, total FROM refusal_totals",
    }
