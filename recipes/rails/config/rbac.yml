scopes:
  org: {id: bigint}
permissions:
  incident: [read, create, update, delete]
roles:
  viewer: {permissions: [incident.read]}
  editor: {inherits: [viewer], permissions: [incident.*]}
tables:
  orgs:
    track_scopes: {scope_type: org}
  incidents:
    protect: {resource: incident, scope_type: org, scope_column: org_id}
