"""Indexes for the two queues that are polled many times a second."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_index("cells_by_work", "cells", ["pending", "derived_s"])
    unpublished = sa.text("version != published_version")
    op.create_index(
        "statuses_unpublished", "statuses", ["cell"], sqlite_where=unpublished, postgresql_where=unpublished
    )
