"""Runs the migrations in one transaction, as the system. The role has to be trusted as admin."""

from alembic import context
from sqlalchemy import create_engine, text

with create_engine("postgresql+psycopg://").begin() as connection:
    # Without this, even the owner of a protected table sees no rows, and a backfill changes nothing.
    connection.execute(text("SELECT rbac.act_as_system()"))
    context.configure(connection=connection)
    context.run_migrations()
