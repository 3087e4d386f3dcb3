"""JSON Web Tokens with any claims."""

import base64
import json


def jwt(signature="signed", **claims):
    claims = {"iss": "issuer", "tid": "tenant", "sub": "ann", **claims}
    payload = base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip("=")
    return f"Bearer e30.{payload}.{signature}"
