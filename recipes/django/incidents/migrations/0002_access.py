from django.db import migrations

# A migration holds its own copy of the model, so that it replays the same way after the model changes.
MODEL = """
scopes:
  org: {id: bigint, create: true, creator_role: owner, delete: org.delete}
permissions:
  org: [read, update, delete]
  member: [read, create, update, delete]
  incident: [read, create, update, delete]
roles:
  viewer: {permissions: [org.read, member.read, incident.read]}
  owner: {permissions: ["*"], min_holders: 1}
administration: {invite: member.create, grant: member.update, remove: member.delete}
rules:
  # org.delete() deletes the members first, the last owner among them.
  deferred: true
tables:
  incidents_org:
    protect: {resource: org, scope_type: org, scope_column: id}
    track_scopes: {scope_type: org}
  incidents_member:
    protect: {resource: member, scope_type: org, scope_column: org_id}
    track_members: {user_column: user_id, role_column: role, scope_type: org, scope_column: org_id}
  incidents_incident:
    protect: {resource: incident, scope_type: org, scope_column: org_id}
"""


class Migration(migrations.Migration):
    dependencies = [("incidents", "0001_tables")]
    operations = [
        migrations.RunSQL([("SELECT rbac.apply(%s::text)", [MODEL])]),
        migrations.RunSQL("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app"),
    ]
