"""The tables. They are private: people query the views. A change here needs a migration.

Times ending in `_s` are Unix seconds. Window k is the 12 hours from Unix time k * 43200.
"""

from enum import IntEnum
from itertools import combinations
from typing import Any

import sqlalchemy as sa
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, Text

WINDOW_US = 43_200_000_000
SHARE_NAMES = tuple(
    f"{variable}_{low}_{high}"
    for variable in ("current", "voltage", "temperature", "power", "abs_current", "abs_power")
    for low, high in combinations(range(1, 5), 2)
)

ROLES = "reference", "formation", "other_conditions", "partial", "outlier", "ignored"


class Pending(IntEnum):
    """Says how far a cell's results lag behind its samples."""

    NOTHING = 0
    OPEN_WINDOW = 1  # it only has more samples in its open window
    WINDOWS = 2


metadata = sa.MetaData()


def _table(name: str, *parts: Column[Any] | Index, sqlite_with_rowid: bool = True) -> sa.Table:
    return sa.Table(name, metadata, *parts, sqlite_with_rowid=sqlite_with_rowid)


def _serial() -> Column[int]:
    return Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _cell(primary_key: bool = True) -> Column[int]:
    return Column("cell", sa.ForeignKey("cells.id"), primary_key=primary_key, nullable=False, autoincrement=False)


def _key(name: str) -> Column[int]:
    return Column(name, Integer, primary_key=True, autoincrement=False)


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


facts = _table("facts", Column("key", Text, primary_key=True), Column("value", Text, nullable=False))

# Messages as they arrived, a row for each group commit, until they are decoded.
inbox = _table(
    "inbox",
    _serial(),
    Column("daemon", Text, nullable=False),
    Column("message_count", Integer, nullable=False),
    Column("messages", LargeBinary, nullable=False),
    Column("attempts", Integer, nullable=False, server_default="0"),  # counted beforehand, so that a crash counts
)

# What was taken out of the inbox because decoding it kept failing.
set_aside = _table(
    "set_aside",
    _serial(),
    Column("daemon", Text, nullable=False),
    Column("message_count", Integer, nullable=False),
    Column("messages", LargeBinary, nullable=False),
)

# Readings from a topic for each quantity, while they wait to be joined into samples.
loose_readings = _table(
    "loose_readings",
    Column("daemon", Text, primary_key=True),
    Column("cell_id", Text, primary_key=True),
    Column("due_s", Double),  # when to look at them again if nothing more arrives
    Column("data", LargeBinary, nullable=False),
)

cells = _table(
    "cells",
    Column("id", Integer, primary_key=True),
    Column("cell_id", Text, nullable=False, unique=True),
    Column("note", Text),
    Column("excluded", Boolean, nullable=False, default=False),
    Column("group_name", Text),  # replicates share one
    Column("given_group", Text),  # set by a user, and outranks all else; empty for no group
    Column("table_group", Text),  # set by an imported table, and outranks the settings
    Column("stopped", Boolean, nullable=False, server_default=sa.false()),  # set by `cell stop`
    Column("is_table", Boolean, nullable=False, server_default=sa.false()),  # it has `table_parts`, not samples
    # Kept by whoever stores samples:
    Column("daemon", Text),  # the one that last heard from it; null if it was imported
    Column("sample_count", BigInteger, nullable=False, default=0),
    Column("newest_us", BigInteger),  # strays included, unlike last_s
    Column("arrived_s", Double),  # by the server's clock
    Column("guessed_time_unit", Text),
    Column("pruned_from", Integer, nullable=False, default=0),  # windows whose samples retention has taken
    Column("pruned_until", Integer, nullable=False, default=0),
    Column("pending", Integer, nullable=False, default=0),
    Column("revision", BigInteger, nullable=False, default=0),  # lets derived work run outside the write lock
    # Kept by whoever derives windows:
    Column("cell_type", Text),
    Column("recipe", Text),  # the type's figures and the model that the derived rows follow
    Column("entry", Text),  # its settings as they were then, to tell when they have changed
    Column("found", Text),  # the capacity and limits that its first cycles showed, as JSON
    Column("stray_count", BigInteger, nullable=False, default=0),
    Column("open_window", Integer),
    *_optional(Double, "first_s", "last_s"),
    Column("derived_s", Double, nullable=False, default=0.0),
    Index("cells_by_work", "pending", "derived_s"),
)

blocks = _table(
    "blocks",
    _serial(),
    _cell(primary_key=False),
    *_required(Integer, "window_index", "sample_count"),
    *_required(BigInteger, "first_us", "last_us"),
    Column("data", LargeBinary, nullable=False),
    Column("imports", Text),  # the ids of those that brought it, with spaces between; null if no undo may take it
    Index("blocks_by_window", "cell", "window_index", "sample_count"),
)

# Each imported capacity table of a cell, as it came. Like samples, these are data and not derived.
table_parts = _table(
    "table_parts",
    _serial(),
    _cell(primary_key=False),
    Column("imports", Text),  # as in `blocks`
    Column("replaced_by", BigInteger),  # the import that took its place, for as long as that is not undone
    Column("end_to_end", Boolean, nullable=False),  # it goes on from the parts before it, whatever its numbers say
    Column("data", LargeBinary, nullable=False),
    Index("parts_by_cell", "cell"),
)

# The cycler's own number for each cycle, from files in which it does not simply count from one.
cycle_numbers = _table(
    "cycle_numbers",
    _cell(),
    Column("import_id", BigInteger, primary_key=True, autoincrement=False),
    Column("first_s", Double, primary_key=True),  # of the first sample that has this number
    *_required(Double, "last_s", "number"),
    sqlite_with_rowid=False,
)

# A user's word on some cycles. Those of a cell with samples go by their time, since earlier data can renumber them.
corrections = _table(
    "corrections",
    _serial(),
    _cell(primary_key=False),
    Column("kind", Text, nullable=False),
    *_optional(Double, "first", "last", "at_s"),
    Index("corrections_by_cell", "cell"),
)

# What each source said of a cell. The highest source counts, and an empty value says that there is none.
attribute_log = _table(
    "attribute_log",
    _cell(),
    Column("name", Text, primary_key=True),
    Column("source", BigInteger, primary_key=True, autoincrement=False),  # an import's id, or `annotations.USER`
    Column("value", Text, nullable=False),
    sqlite_with_rowid=False,
)

# A row outlasts its undoing, so that an id is never used twice.
import_log = _table(
    "import_log",
    _serial(),
    Column("at_s", Double, nullable=False),
    Column("paths", Text, nullable=False),
    Column("undone_s", Double),
)

import_cells = _table(
    "import_cells",
    _cell(),
    Column("import_id", BigInteger, primary_key=True, autoincrement=False),
    Column("new_count", BigInteger, nullable=False),  # of samples, or of a table's rows
    Column("is_emptied", Boolean, nullable=False, server_default=sa.false()),  # retention has taken some of them
)

windows = _table(
    "windows",
    _cell(),
    _key("window_index"),
    Column("next_index", Integer),  # null while the window is open
    Column("sample_count", Integer, nullable=False),
    # Digests of what went in and what was carried out, which show how far a late sample reaches.
    *_required(BigInteger, "digest_in", "digest_out"),
    Column("following", LargeBinary, nullable=False),  # the sample that closed it
    *_optional(Double, "first_s", "last_s", "coverage", "capacity_ah", "sqrt_day"),
    *_optional(Double, *SHARE_NAMES),
    *_required(LargeBinary, "summary", "carry", "histogram"),
    Column("roles_digest", BigInteger),  # of what was last made of its cycles, to tell if they must be written again
)

# The cycle table. A capacity table's rows are all in window 0.
cycle_log = _table(
    "cycle_log",
    _cell(),
    _key("window_index"),
    _key("position"),
    *_optional(Double, "start_s", "end_s", "capacity_ah", "mean_current_a"),
    Column("is_full", Integer, nullable=False),
    Column("cycle", Integer),
    Column("role", Integer),  # a place in ROLES
    *_optional(Double, "day", "capacity", "efficiency"),  # as a capacity table gives them
    *_optional(Double, "charge_ah", "charge_wh", "discharge_wh", "throughput_ah", "resistance_ohm", "temperature_c"),
    *_optional(Double, "top_v", "end_v", "hold_a"),
    Column("health_ah", Double),  # the capacity in the terms of the reference series, if those differ
    sqlite_with_rowid=False,
)

forecasts = _table(
    "forecasts",
    _cell(),
    _key("window_index"),
    *_optional(Double, "soh_percent", "eol_day", "eol_day_low", "eol_day_high", "knee_day"),
    Column("basis", Text, nullable=False),
    *_optional(Text, "warning", "model_id"),
    # A capacity table has no windows: its `window_index` is a position, and `day` says when that was.
    *_optional(Double, "day", "cycle", "eol_cycle", "eol_cycle_low", "eol_cycle_high"),
    Column("trained_on", Integer),  # 1 if the model had been fitted to this very cell's later life
    Column("is_backtest", Integer),  # 1 if it was worked out afterwards; 0 if it was issued, and so is never made again
    Column("eol_capacity", Double),  # at which the life that it forecast ends
    sqlite_with_rowid=False,
)

# Each cell's present state, ready to read, so that `cell_status` never touches the history.
statuses = _table(
    "statuses",
    _cell(),
    Column("state", Text, nullable=False),
    *_optional(Double, "capacity_ah", "soh_percent", "eol_percent", "eol_day", "eol_day_low", "eol_day_high"),
    *_optional(Double, "remaining_cycles", "knee_day", "paused_days"),
    *_optional(Double, "day", "cycle", "start_day", "full_ah", "eol_cycle", "eol_cycle_low", "eol_cycle_high"),
    *_optional(Double, "capacity", "mass_g", "area_cm2"),
    *(Column(name, Text) for name in ("capacity_unit", "channel")),
    # Where a stopped cell would have ended, which still counts for its group:
    *_optional(Double, *(f"stopped_{unit}{end}" for unit in ("day", "cycle") for end in ("_low", "", "_high"))),
    # What it rests on, besides the cell's data and configuration. See `records.Status`.
    *(Column(name, BigInteger) for name in ("data_digest", "peers_digest", "backtest_digest")),
    Column("backtest_s", Double),
    Column("from_checkups", Integer),
    *_optional(Text, "end_reason", "capacity_basis"),
    Column("basis", Text, nullable=False),
    *_optional(Text, "warning", "model_id"),
    Column("forecast", LargeBinary),  # the last closed window's, before the open window amends it
    Column("version", BigInteger, nullable=False),
    Column("published_version", BigInteger, nullable=False, default=0),
)
UNPUBLISHED = statuses.c.version != statuses.c.published_version
Index("statuses_unpublished", statuses.c.cell, sqlite_where=UNPUBLISHED, postgresql_where=UNPUBLISHED)

forecast_points = _table(
    "forecast_points",
    _cell(),
    _key("position"),
    *_optional(Double, "day", "cycle", "soh_percent", "soh_low", "soh_high"),
    sqlite_with_rowid=False,
)

# What each cell offers as a peer. See `peer_curves.PeerRow`.
peer_curves = _table(
    "peer_curves",
    _cell(),
    *_required(BigInteger, "digest", "origin", "shuffle", "table_digest", "row_count", "stage"),
    *_optional(Double, "last_day", "day_1", "day_2", "day_3", "day_4"),
    Column("data", LargeBinary),
)

model_store = _table(
    "model_store",
    Column("cell_type", Text, primary_key=True),
    Column("model_id", Text, primary_key=True),
    Column("source", Text, nullable=False),
    Column("created_s", Double, nullable=False),
    Column("newest_s", Double),  # of the lab's data that it was fitted to; null if it comes from elsewhere
    Column("cell_count", Integer, nullable=False),
    Column("scores", JSON, nullable=False),
    Column("data", LargeBinary, nullable=False),
)

type_models = _table(
    "type_models",
    Column("cell_type", Text, primary_key=True),
    Column("chosen_id", Text),  # by retraining or by a user
    Column("pretrained_id", Text),  # used until one is chosen
)

bound_rows = _table(
    "bound_rows",
    Column("cell_type", Text, primary_key=True),
    Column("variable", Text, primary_key=True),
    *_optional(Double, "bound_1", "bound_2", "bound_3", "bound_4"),
)

training_runs = _table(
    "training_runs",
    _serial(),
    Column("cell_type", Text, nullable=False),
    Column("at_s", Double, nullable=False),
    *_required(Text, "outcome", "reason"),
    *_optional(Text, "candidate_id", "previous_id"),
    *_required(Integer, "finished_cells", "window_count"),
    Column("scores", JSON, nullable=False),
)

alert_log = _table(
    "alert_log",
    _serial(),
    Column("subject", Text, nullable=False),  # a cell id, or a cell type for a failed retraining
    *_required(Text, "kind", "message"),
    Column("daemon", Text),  # the one that sends it; null for any
    Column("at_s", Double, nullable=False),  # by the samples' clock
    Column("raised_s", Double, nullable=False),  # by the server's
    Column("cleared_s", Double),
    Column("mqtt", Text, nullable=False),  # delivery: due, sent, held, failed or off
    Column("webhook", Text, nullable=False),
    Index("alerts_by_subject", "subject", "cleared_s"),
    Index("alerts_by_mqtt", "mqtt"),
    Index("alerts_by_webhook", "webhook"),
)

refusal_log = _table(
    "refusal_log",
    _serial(),
    Column("at_s", Double, nullable=False),
    *_required(Text, "topic", "reason", "detail", "payload"),
)

refusal_totals = _table(
    "refusal_totals", Column("reason", Text, primary_key=True), Column("total", BigInteger, nullable=False)
)
