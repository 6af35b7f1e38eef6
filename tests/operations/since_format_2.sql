-- What the fixture also has, where the database can store it.
SELECT rbac.create_scope('folder/secret', 'org/1'), rbac.grant_role('alice', 'admin', 'folder/secret');
SELECT rbac.set_private('folder/secret', true);
SELECT rbac.create_role('Careful', 'org/1', '["note.*"]', "except" => '{note.delete}');
SELECT rbac.grant_role('mona', 'Careful', 'folder/secret');
SELECT rbac.grant_role('lapsed', 'viewer', 'folder/secret', starts_at => '2999-01-01');
SELECT rbac.grant_role('nobody', 'viewer', 'folder/secret'), rbac.suspend('folder/secret', 'nobody', 'on leave');
SELECT rbac.trust_issuer('https://id.example.com', 'api',
                         '{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "WGZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmY"}]}');
