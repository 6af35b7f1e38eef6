"""Runs the migrations as the system. The role has to be trusted as admin."""

from alembic import context
from app import Base
from sqlalchemy import Connection, create_engine, event


def is_ours(name: str | None, kind: str, _parents: object) -> bool:
    """With include_schemas, autogenerate would otherwise propose to drop pg_rbac's tables."""
    return not (kind == "schema" and name in ("rbac", "rbac_internal"))


def act_as_system(connection: Connection) -> None:
    """Without this, even the owner of a protected table sees no rows, and a backfill changes nothing."""
    connection.exec_driver_sql("SELECT rbac.act_as_system()")


with create_engine("postgresql+psycopg://").connect() as connection:
    # An autocommit_block ends the transaction, and the next one needs the identity again.
    event.listen(connection, "begin", act_as_system)
    context.configure(connection, target_metadata=Base.metadata, include_schemas=True, include_name=is_ours)
    with context.begin_transaction():
        context.run_migrations()
