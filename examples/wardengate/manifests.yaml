apiVersion: wardengate/v1
kind: Role
metadata:
  name: db-readonly-operator
  organization: acme
spec:
  permissions:
    - verb: list
      resource: Target
      selector: "protocol=postgres,env=prod"
    - verb: connect
      resource: Target
      selector: "protocol=postgres,env=prod"
    - verb: read
      resource: Recording
      selector: "initiator=self"
---
apiVersion: wardengate/v1
kind: RoleBinding
metadata:
  name: sre-operators
  organization: acme
spec:
  role: Operator
  subjects:
    - kind: Group
      name: sre
    - kind: Group
      name: platform-eng
---
apiVersion: wardengate/v1
kind: RoleBinding
metadata:
  name: billing-operators
  organization: acme
spec:
  role: Operator
  subjects:
    - kind: Group
      name: billing-team
  scope:
    resource: Target
    selector: "team=billing"
