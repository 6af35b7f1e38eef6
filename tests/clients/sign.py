"""Makes keys, and signs tokens with PyJWT.

Its argument is a list of {key, alg, header, claims}. A claim that is null is left out, and a time counts from now.
It prints {public: {name: JWK}, private: JWK, tokens: [...]}.
"""

import json
import sys
import time
import warnings

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

KEYS = {
    "rsa": ("RS256", rsa.generate_private_key(65537, 2048)),
    "small": ("RS256", rsa.generate_private_key(65537, 2047)),
    "ec": ("ES256", ec.generate_private_key(ec.SECP256R1())),
    "next": ("ES256", ec.generate_private_key(ec.SECP256R1())),
    "ed": ("EdDSA", ed25519.Ed25519PrivateKey.generate()),
}


def jwk(name, is_public=True):
    algorithm, key = KEYS[name]
    parts = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key() if is_public else key, as_dict=True)
    return {**parts, "kid": name}


def sign(request):
    name = request.get("key", "ec")
    algorithm = request.get("alg", KEYS[name][0])
    key = {"none": None, "HS256": jwk(name).get("n")}.get(algorithm, KEYS[name][1])
    claims = {"iss": "https://id.example.com", "aud": "api", "sub": "user1", "exp": 600}
    claims.update(request.get("claims", {}))
    for claim in ("exp", "nbf"):
        if isinstance(claims.get(claim), (int, float)):
            claims[claim] += int(time.time())
    payload = json.dumps({claim: value for claim, value in claims.items() if value is not None})
    return jwt.PyJWS().encode(payload.encode(), key, algorithm, request.get("header", {"kid": name}))


warnings.simplefilter("ignore")
tokens = [sign(request) for request in json.loads(sys.argv[1])]
public = {name: jwk(name) for name in KEYS}
print(json.dumps({"public": public, "private": jwk("ec", is_public=False), "tokens": tokens}))
