"""Adds a column to a protected table, and backfills it for every org."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("incidents", sa.Column("summary", sa.Text))
    with op.get_context().autocommit_block():
        op.execute("ANALYZE incidents")
    op.execute("UPDATE incidents SET summary = left(title, 40)")


def downgrade() -> None:
    op.drop_column("incidents", "summary")
