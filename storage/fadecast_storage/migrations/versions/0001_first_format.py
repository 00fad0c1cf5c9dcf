"""The first format."""

from itertools import combinations
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names.split()]


def _keys(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, primary_key=True, autoincrement=False) for name in names.split()]


def _serial() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def _cell(key: bool = True) -> sa.Column[int]:
    return sa.Column(
        "cell", sa.Integer, sa.ForeignKey("cells.id"), primary_key=key, nullable=False, autoincrement=False
    )


def upgrade() -> None:
    _samples()
    _derived()
    _models()
    _logs()


def _samples() -> None:
    op.create_table("facts", *_keys(sa.Text, "key"), *_required(sa.Text, "value"))
    op.create_table(
        "inbox",
        _serial(),
        *_required(sa.Text, "daemon"),
        *_required(sa.Integer, "message_count"),
        *_required(sa.LargeBinary, "messages"),
    )
    op.create_table(
        "cells",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("cell_id", sa.Text, nullable=False, unique=True),
        *_optional(sa.Text, "note daemon guessed_time_unit cell_type recipe"),
        *_required(sa.Boolean, "excluded"),
        *_required(sa.BigInteger, "sample_count revision stray_count"),
        *_required(sa.Integer, "pruned_from pruned_until pending"),
        *_optional(sa.BigInteger, "newest_us"),
        *_optional(sa.Integer, "open_window"),
        *_optional(sa.Double, "arrived_s first_s last_s"),
        *_required(sa.Double, "derived_s"),
    )
    op.create_table(
        "blocks",
        _serial(),
        _cell(key=False),
        *_required(sa.Integer, "window_index sample_count"),
        *_required(sa.BigInteger, "first_us last_us"),
        *_required(sa.LargeBinary, "data"),
    )
    op.create_index("blocks_by_window", "blocks", ["cell", "window_index", "sample_count"])


def _derived() -> None:
    variables = ("current", "voltage", "temperature", "power", "abs_current", "abs_power")
    shares = " ".join(f"{v}_{low}_{high}" for v in variables for low, high in combinations(range(1, 5), 2))
    op.create_table(
        "windows",
        _cell(),
        *_keys(sa.Integer, "window_index"),
        *_optional(sa.Integer, "next_index"),
        *_required(sa.Integer, "sample_count"),
        *_required(sa.BigInteger, "digest_in digest_out"),
        *_required(sa.LargeBinary, "following"),
        *_optional(sa.Double, f"first_s last_s coverage capacity_ah eol_s new_cell_s sqrt_day {shares}"),
        *_required(sa.LargeBinary, "summary carry histogram"),
    )
    op.create_table(
        "discharge_log",
        _cell(),
        *_keys(sa.Integer, "window_index position"),
        *_optional(sa.Double, "start_s end_s capacity_ah mean_current_a"),
        *_required(sa.Integer, "is_full is_comparable"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "forecasts",
        _cell(),
        *_keys(sa.Integer, "window_index"),
        *_optional(sa.Double, "soh_percent eol_day eol_day_low eol_day_high knee_day"),
        *_required(sa.Text, "basis"),
        *_optional(sa.Text, "warning model_id"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "outlooks",
        _cell(),
        *_required(sa.Text, "state basis"),
        *_required(sa.BigInteger, "version published_version"),
        *_optional(sa.Double, "capacity_ah soh_percent eol_percent eol_day eol_day_low eol_day_high"),
        *_optional(sa.Double, "remaining_cycles knee_day paused_days"),
        *_optional(sa.Text, "capacity_basis warning model_id"),
        *_optional(sa.LargeBinary, "forecast"),
    )
    op.create_table(
        "curve_points",
        _cell(),
        *_keys(sa.Double, "day"),
        *_optional(sa.Double, "soh_percent soh_low soh_high"),
        sqlite_with_rowid=False,
    )


def _models() -> None:
    op.create_table(
        "model_store",
        *_keys(sa.Text, "cell_type model_id"),
        *_required(sa.Text, "source"),
        *_required(sa.Double, "created_s"),
        *_required(sa.Integer, "cell_count"),
        *_required(sa.JSON, "scores"),
        *_required(sa.LargeBinary, "data"),
    )
    op.create_table("type_models", *_keys(sa.Text, "cell_type"), *_optional(sa.Text, "chosen_id pretrained_id"))
    op.create_table(
        "bound_rows", *_keys(sa.Text, "cell_type variable"), *_optional(sa.Double, "bound_1 bound_2 bound_3 bound_4")
    )
    op.create_table(
        "training_runs",
        _serial(),
        *_required(sa.Text, "cell_type outcome reason"),
        *_required(sa.Double, "at_s"),
        *_optional(sa.Text, "candidate_id previous_id"),
        *_required(sa.Integer, "finished_cells window_count"),
        *_required(sa.JSON, "scores"),
    )


def _logs() -> None:
    op.create_table(
        "alert_log",
        _serial(),
        *_required(sa.Text, "subject kind message mqtt webhook"),
        *_optional(sa.Text, "daemon"),
        *_required(sa.Double, "at_s raised_s"),
        *_optional(sa.Double, "cleared_s"),
    )
    op.create_index("alerts_by_subject", "alert_log", ["subject", "cleared_s"])
    op.create_index("alerts_by_mqtt", "alert_log", ["mqtt"])
    op.create_index("alerts_by_webhook", "alert_log", ["webhook"])
    op.create_table(
        "refusal_log", _serial(), *_required(sa.Double, "at_s"), *_required(sa.Text, "topic reason detail payload")
    )
    op.create_table("refusal_totals", *_keys(sa.Text, "reason"), *_required(sa.BigInteger, "total"))
