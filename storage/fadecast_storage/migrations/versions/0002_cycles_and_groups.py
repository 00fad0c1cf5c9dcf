"""Cycles with their conditions, capacity tables, groups, and the inbox's side tables."""

import msgspec
import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_EOL_CYCLES = "eol_cycle eol_cycle_low eol_cycle_high"


def _add(table: str, kind: type[sa.Double[float] | sa.Integer | sa.Text], names: str) -> None:
    for name in names.split():
        op.add_column(table, sa.Column(name, kind))


def _doubles(names: str) -> list[sa.Column[float]]:
    return [sa.Column(name, sa.Double) for name in names.split()]


def _cell() -> sa.Column[int]:
    return sa.Column("cell", sa.Integer, sa.ForeignKey("cells.id"), primary_key=True, autoincrement=False)


def _position() -> sa.Column[int]:
    return sa.Column("position", sa.Integer, primary_key=True, autoincrement=False)


def upgrade() -> None:
    _inbox()
    _cells()
    _imports()
    _derived()
    _number_cycles()
    _convert_carries()
    # All that still has its samples is worked out again. Until then, the old rows stand.
    op.execute("UPDATE windows SET digest_in = 0")
    op.execute("UPDATE cells SET pending = 2")


def _inbox() -> None:
    op.add_column("inbox", sa.Column("attempts", sa.Integer, nullable=False, server_default="0"))
    op.create_table(
        "set_aside",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("daemon", sa.Text, nullable=False),
        sa.Column("message_count", sa.Integer, nullable=False),
        sa.Column("messages", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "loose_readings",
        sa.Column("daemon", sa.Text, primary_key=True),
        sa.Column("cell_id", sa.Text, primary_key=True),
        sa.Column("due_s", sa.Double),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )


def _cells() -> None:
    _add("cells", sa.Text, "group_name given_group entry found")
    for name in ("stopped", "is_table"):
        op.add_column("cells", sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false()))
    op.create_table(
        "table_points",
        _cell(),
        _position(),
        *_doubles("cycle day time_s throughput_ah capacity_ah"),
        sa.Column("is_checkup", sa.Integer),
        sqlite_with_rowid=False,
    )


def _imports() -> None:
    for table in ("blocks", "table_points"):
        _add(table, sa.Text, "imports")
    op.create_table(
        "import_log",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("at_s", sa.Double, nullable=False),
        sa.Column("paths", sa.Text, nullable=False),
        sa.Column("undone_s", sa.Double),
    )
    op.create_table(
        "import_cells",
        _cell(),
        sa.Column("import_id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("new_count", sa.BigInteger, nullable=False),
        sa.Column("first_window", sa.Integer),
    )


def _derived() -> None:
    _add("discharge_log", sa.Integer, "cycle series carried")
    _add("discharge_log", sa.Double, "charge_ah charge_wh discharge_wh throughput_ah resistance_ohm temperature_c")
    _add("discharge_log", sa.Double, "top_v end_v hold_a health_ah")
    _add("forecasts", sa.Double, f"day cycle {_EOL_CYCLES}")
    _add("forecasts", sa.Integer, "trained_on")
    op.rename_table("outlooks", "statuses")
    _add("statuses", sa.Double, f"day cycle start_day full_ah {_EOL_CYCLES}")
    _add("statuses", sa.Integer, "series from_checkups")
    _add("statuses", sa.Text, "end_reason")
    op.create_table(
        "forecast_points",
        _cell(),
        _position(),
        *_doubles("day cycle soh_percent soh_low soh_high"),
        sqlite_with_rowid=False,
    )
    op.execute(
        "INSERT INTO forecast_points (cell, position, day, soh_percent, soh_low, soh_high) "
        "SELECT cell, row_number() OVER (PARTITION BY cell ORDER BY day), day, soh_percent, soh_low, soh_high "
        "FROM curve_points"
    )
    op.drop_table("curve_points")
    op.create_table(
        "fade_curves",
        _cell(),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )


def _number_cycles() -> None:
    """What can be said of the old discharges without their samples. They were all one series."""
    op.execute(
        "UPDATE discharge_log SET cycle = n.number FROM (SELECT cell, window_index, position, "
        "row_number() OVER (PARTITION BY cell ORDER BY window_index, position) AS number FROM discharge_log) n "
        "WHERE n.cell = discharge_log.cell AND n.window_index = discharge_log.window_index "
        "AND n.position = discharge_log.position"
    )
    op.execute("UPDATE discharge_log SET series = 0, carried = 0, health_ah = capacity_ah WHERE is_comparable = 1")
    op.execute(
        "UPDATE statuses SET series = 0, from_checkups = 0, start_day = 0, "
        "full_ah = 100 * capacity_ah / NULLIF(soh_percent, 0), "
        "cycle = (SELECT count(*) FROM discharge_log d WHERE d.cell = statuses.cell), "
        "end_reason = CASE WHEN state = 'end_of_life' THEN 'fade' END"
    )


def _convert_carries() -> None:
    """The window after those that retention has emptied starts from the last one's carry, so that must be readable."""
    connection = op.get_bind()
    last_emptied = """
        SELECT w.cell, w.window_index, w.carry FROM cells c JOIN windows w ON w.cell = c.id
        WHERE c.pruned_until > c.pruned_from AND w.window_index =
            (SELECT max(window_index) FROM windows WHERE cell = c.id AND window_index < c.pruned_until)"""
    until = "FROM discharge_log WHERE cell = :cell AND window_index <= :index"
    for cell, index, data in connection.execute(sa.text(last_emptied)).all():
        keys = {"cell": cell, "index": index}
        count, out_ah = connection.execute(sa.text(f"SELECT count(*), sum(capacity_ah) {until}"), keys).one()
        first = sa.text(f"SELECT capacity_ah {until} AND is_comparable = 1 ORDER BY cycle LIMIT 5")
        last_sample, last_active_s, counter, old = msgspec.msgpack.decode(data)
        rates_a, _, times_s, capacities_ah, best_ah, before_cliff_ah, _, _, _, eol_s, new_cell_s = old
        tracker = {"times_s": times_s, "capacities_ah": capacities_ah, "best_ah": best_ah, "new_cell_s": new_cell_s}
        tracker |= {"before_cliff_ah": before_cliff_ah, "ending": eol_s and {"reason": "fade", "at_s": eol_s}}
        if capacities_ah:
            series = {"id": 0, "conditions": {"rate_a": sorted(rates_a)[len(rates_a) // 2]}, "count": count}
            series |= {"first_ah": list(connection.scalars(first, keys)), "visits": 1, "visit_count": count}
            tracker |= {"series": [series | {"recent_ah": capacities_ah[-5:], "last_s": times_s[-1], "last": count}]}
            tracker |= {"anchor": 0, "next_id": 1}
        carry = [last_sample, last_active_s, [*counter, count, 2 * (out_ah or 0.0)], tracker]
        statement = sa.text("UPDATE windows SET carry = :carry WHERE cell = :cell AND window_index = :index")
        connection.execute(statement, keys | {"carry": msgspec.msgpack.encode(carry)})
