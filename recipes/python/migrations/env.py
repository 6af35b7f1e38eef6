"""Runs the migrations in one transaction, as the system. The role has to be trusted as admin."""

from alembic import context
from app import Base
from sqlalchemy import create_engine, text


def is_ours(name: str | None, kind: str, _parents: object) -> bool:
    """With include_schemas, autogenerate would otherwise propose to drop pg_rbac's tables."""
    return not (kind == "schema" and name in ("rbac", "rbac_internal"))


with create_engine("postgresql+psycopg://").begin() as connection:
    # Without this, even the owner of a protected table sees no rows, and a backfill changes nothing.
    connection.execute(text("SELECT rbac.act_as_system()"))
    context.configure(connection, target_metadata=Base.metadata, include_schemas=True, include_name=is_ours)
    context.run_migrations()
