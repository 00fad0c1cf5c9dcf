"""One cycle table with roles, capacity tables as they came, corrections, attributes, and what results rest on."""

import time
from itertools import groupby
from typing import Any

import msgspec
import numpy as np
import sqlalchemy as sa
import zstandard
from alembic import op

revision = "0004"
down_revision = "0003"

_POINT_COLUMNS = "cycle", "day", "time_s", "throughput_ah", "capacity", "is_checkup"


def upgrade() -> None:
    """Every view keeps its rows. Each cell is queued, and is worked out by the new rules when the lab next runs."""
    _add_tables()
    _add_columns()
    _mend_retention()
    _convert_emptied_windows()
    _convert_cycles()
    _convert_tables()
    op.execute("UPDATE windows SET digest_in = 0")
    op.execute("UPDATE cells SET pending = 2, revision = revision + 1")
    op.execute("UPDATE forecasts SET is_backtest = 1")
    op.execute("UPDATE forecasts SET is_backtest = 0 WHERE cell IN (SELECT id FROM cells WHERE daemon IS NOT NULL)")
    op.execute("UPDATE model_store SET newest_s = created_s WHERE source = 'trained'")
    ends = [f"{unit}{end}" for unit in ("day", "cycle") for end in ("_low", "", "_high")]
    op.execute(
        f"UPDATE statuses SET ({', '.join(f'stopped_{end}' for end in ends)}) = "
        f"(SELECT {', '.join(f'eol_{end}' for end in ends)} FROM forecasts f WHERE f.cell = statuses.cell "
        "AND basis IN ('model', 'trend') ORDER BY window_index DESC LIMIT 1) WHERE state = 'stopped'"
    )
    for table, names in (("cycle_log", "is_comparable series carried"), ("windows", "eol_s new_cell_s")):
        for name in names.split():
            op.drop_column(table, name)
    op.drop_column("statuses", "series")
    op.drop_column("import_cells", "first_window")
    op.drop_table("table_points")
    op.drop_table("fade_curves")


def _columns(kind: Any, names: str, **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, **options) for name in names.split()]


def _add_tables() -> None:
    def serial() -> list[sa.Column[Any]]:
        key = sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)
        return [key, sa.Column("cell", sa.Integer, sa.ForeignKey("cells.id"), nullable=False)]

    def cell() -> sa.Column[int]:
        return sa.Column("cell", sa.Integer, sa.ForeignKey("cells.id"), primary_key=True, autoincrement=False)

    op.create_table(
        "table_parts",
        *(*serial(), sa.Column("imports", sa.Text), sa.Column("replaced_by", sa.BigInteger)),
        *(sa.Column("end_to_end", sa.Boolean, nullable=False), sa.Column("data", sa.LargeBinary, nullable=False)),
    )
    op.create_index("parts_by_cell", "table_parts", ["cell"])
    op.create_table(
        "cycle_numbers",
        *(cell(), sa.Column("import_id", sa.BigInteger, primary_key=True, autoincrement=False)),
        *(sa.Column("first_s", sa.Double, primary_key=True), *_columns(sa.Double, "last_s number", nullable=False)),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "corrections", *serial(), sa.Column("kind", sa.Text, nullable=False), *_columns(sa.Double, "first last at_s")
    )
    op.create_index("corrections_by_cell", "corrections", ["cell"])
    op.create_table(
        "attribute_log",
        *(cell(), sa.Column("name", sa.Text, primary_key=True)),
        sa.Column("source", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("value", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "peer_curves",
        *(cell(), *_columns(sa.BigInteger, "digest origin shuffle table_digest row_count stage", nullable=False)),
        *(*_columns(sa.Double, "last_day day_1 day_2 day_3 day_4"), sa.Column("data", sa.LargeBinary)),
    )


def _add_columns() -> None:
    op.rename_table("discharge_log", "cycle_log")
    op.add_column("import_cells", sa.Column("is_emptied", sa.Boolean, nullable=False, server_default=sa.false()))
    stopped = " ".join(f"stopped_{unit}{end}" for unit in ("day", "cycle") for end in ("_low", "", "_high"))
    for table, kind, names in (
        ("cycle_log", sa.Integer, "role"),
        ("cycle_log", sa.Double, "day capacity efficiency"),
        ("windows", sa.BigInteger, "roles_digest"),
        ("cells", sa.Text, "table_group"),
        ("forecasts", sa.Integer, "is_backtest"),
        ("forecasts", sa.Double, "eol_capacity"),
        ("model_store", sa.Double, "newest_s"),
        ("statuses", sa.Double, f"capacity mass_g area_cm2 backtest_s {stopped}"),
        ("statuses", sa.Text, "capacity_unit channel"),
        ("statuses", sa.BigInteger, "data_digest peers_digest backtest_digest"),
    ):
        for column in _columns(kind, names):
            op.add_column(table, column)


def _mend_retention() -> None:
    """Dates in the future could make retention claim windows that had not yet begun, and so refuse their samples."""
    connection, now = op.get_bind(), int(time.time()) // 43_200
    ahead = "WHERE cell = :cell AND window_index > :now AND window_index < :until"
    # A test that was replayed ahead of the clock runs through the present, where a wrong date leaves a gap.
    claimed = sa.text(
        "SELECT id, pruned_until FROM cells WHERE pruned_from <= :now AND pruned_until > :now "
        "AND NOT EXISTS (SELECT 1 FROM windows WHERE cell = cells.id AND window_index = :now + 1)"
    )
    for cell, until in connection.execute(claimed, {"now": now}).all():
        lost = f"(SELECT COALESCE(sum(w.sample_count), 0) FROM windows w {ahead})"
        statements = [f"UPDATE cells SET sample_count = sample_count - {lost} WHERE id = :cell"]
        for statement in statements + [f"DELETE FROM {table} {ahead}" for table in ("windows", "cycle_log")]:
            connection.execute(sa.text(statement), {"cell": cell, "now": now, "until": until})
    emptied = "FROM windows w WHERE w.cell = cells.id AND w.window_index < cells.pruned_until"
    last = f"COALESCE((SELECT max(w.window_index) + 1 {emptied}), pruned_from)"
    op.execute(f"UPDATE cells SET pruned_until = {last} WHERE pruned_until > pruned_from")
    op.execute(
        "UPDATE import_cells SET is_emptied = true WHERE first_window < "
        "(SELECT pruned_until FROM cells WHERE id = cell AND pruned_until > pruned_from)"
    )


def _convert_emptied_windows() -> None:
    """Windows that retention has emptied cannot be built again, so their summaries come from their stored cycles."""
    connection = op.get_bind()
    is_emptied = (
        "EXISTS (SELECT 1 FROM cells c WHERE c.id = cell AND window_index BETWEEN pruned_from AND pruned_until - 1)"
    )
    connection.execute(sa.text(f"UPDATE windows SET summary = :none WHERE NOT {is_emptied}"), {"none": b""})
    where = "WHERE cell = :cell AND window_index = :index"
    figures = (
        "end_s, capacity_ah, NULL, -mean_current_a, temperature_c, top_v, end_v, hold_a, NULL, 3 * (1 - is_full), "
        "end_s - start_s, NULL"
    )
    pruned = connection.execute(sa.text("SELECT id, pruned_until FROM cells WHERE pruned_until > pruned_from")).all()
    for cell, until in pruned:
        query = sa.text(f"SELECT window_index, summary FROM windows WHERE cell = :cell AND {is_emptied}")
        for index, data in connection.execute(query, {"cell": cell}).all():
            keys, old = {"cell": cell, "index": index}, msgspec.msgpack.decode(data)
            rows = connection.execute(sa.text(f"SELECT {figures} FROM cycle_log {where} ORDER BY position"), keys)
            cycles = np.array([tuple(row) for row in rows], "<f8").tobytes()
            faults = dict(zip(old[8], (old[9:10] or [[]])[0] or [0.0] * len(old[8]), strict=True))
            summary = msgspec.msgpack.encode([*old[:4], old[6], old[7], faults, cycles, {}, True])
            connection.execute(sa.text(f"UPDATE windows SET summary = :data {where}"), keys | {"data": summary})
        keys = {"cell": cell, "index": until - 1}
        carry = msgspec.msgpack.decode(
            connection.execute(sa.text(f"SELECT carry FROM windows {where}"), keys).scalar_one()
        )
        charge, discharge, _, throughput_ah, *rest = carry[2]
        held = [[_without_judgement(one) for one in cycles] for cycles in rest[:1]]
        carry[2] = [charge, discharge and _without_judgement(discharge), throughput_ah, *held, *rest[1:]]
        connection.execute(
            sa.text(f"UPDATE windows SET carry = :data {where}"), keys | {"data": msgspec.msgpack.encode(carry)}
        )


def _without_judgement(discharge: list[Any]) -> list[Any]:
    """A discharge no longer holds whether it is full or comparable, its number, its series or its carried capacity."""
    return [value for at, value in enumerate(discharge) if at not in (9, 10, 19, 21, 22)]


def _convert_cycles() -> None:
    was_reference = (
        "EXISTS (SELECT 1 FROM statuses o WHERE o.cell = cycle_log.cell AND o.series = cycle_log.series "
        "AND cycle_log.carried * o.from_checkups = 0)"
    )
    op.execute(f"UPDATE cycle_log SET role = CASE WHEN is_full = 0 THEN 3 WHEN {was_reference} THEN 0 ELSE 2 END")
    op.execute(
        "INSERT INTO cycle_log (cell, window_index, position, is_full, is_comparable, cycle, day, throughput_ah, "
        "capacity_ah, role) SELECT t.cell, 0, t.position, 1, 0, CAST(round(t.cycle) AS INTEGER), t.day, "
        "t.throughput_ah, t.capacity_ah, CASE WHEN COALESCE(t.is_checkup, 0) = o.series THEN 0 ELSE 2 END "
        "FROM table_points t LEFT JOIN statuses o ON o.cell = t.cell"
    )


def _convert_tables() -> None:
    """The rows that the same imports brought become one part, so that those imports can still be undone."""
    connection = op.get_bind()
    query = "SELECT imports, cycle, day, time_s, throughput_ah, capacity_ah, is_checkup FROM table_points"
    insert = sa.text("INSERT INTO table_parts (cell, imports, end_to_end, data) VALUES (:cell, :imports, false, :data)")
    for cell in connection.scalars(sa.text("SELECT id FROM cells WHERE is_table")).all():
        rows = connection.execute(sa.text(f"{query} WHERE cell = :cell ORDER BY position"), {"cell": cell}).all()
        for mark, run in groupby(rows, lambda row: row[0]):
            columns = zip(_POINT_COLUMNS, np.array([row[1:] for row in run], "<f8").T, strict=True)
            known = {name: values.tobytes() for name, values in columns if not np.isnan(values).all()}
            data = zstandard.compress(msgspec.msgpack.encode(("Ah", known), order="sorted"))
            connection.execute(insert, {"cell": cell, "imports": mark, "data": data})
