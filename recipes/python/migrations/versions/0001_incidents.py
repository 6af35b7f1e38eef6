"""Creates the incidents, and protects them."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

# A migration holds its own copy of the model, so that it replays the same way after the model changes.
MODEL = """
scopes:
  org: {id: bigint}
permissions:
  incident: [read, create, update, delete]
roles:
  viewer: {permissions: [incident.read]}
  editor: {inherits: [viewer], permissions: [incident.*]}
"""


def upgrade() -> None:
    op.create_table("orgs", sa.Column("id", sa.BigInteger, primary_key=True))
    op.create_table(
        "incidents",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), primary_key=True),
        sa.Column("org_id", sa.BigInteger, sa.ForeignKey("orgs.id"), nullable=False, index=True),
        sa.Column("title", sa.Text, nullable=False),
    )
    op.execute(sa.select(sa.func.rbac.apply(MODEL)))
    op.execute("SELECT rbac.track_scopes('orgs', 'org')")
    op.execute("SELECT rbac.protect('incidents', 'incident', 'org', 'org_id')")
    op.execute("SELECT rbac.trust('app', 'app')")
    op.execute("GRANT SELECT, INSERT, UPDATE, DELETE ON incidents TO app")


def downgrade() -> None:
    op.drop_table("incidents")
    # Deleting a row drops its scope and bindings. Dropping the table would keep them, and block those ids.
    op.execute("DELETE FROM orgs")
    op.drop_table("orgs")
