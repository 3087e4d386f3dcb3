"""Public APIs for which config/ has a `bulk` example, as functions from a call to its reply.

Each has its single call and its bulk call, and as much of their habits as can mislead a proxy.
"""

import json
from urllib.parse import parse_qsl, urlsplit

from tests.support.origin import Origin, reply

from .messages import digest


def serving(api):
    """An origin for `api`, which takes a path, its parameters and a body."""

    def script(request):
        url = urlsplit(request.target.decode())
        body = json.loads(request.body) if request.body else None
        status, value = api(url.path, dict(parse_qsl(url.query)), body)
        return reply(status, {"Content-Type": "application/json"}, json.dumps(value).encode())

    return Origin(script)


def classifier(path, _query, body):
    """A team's own pair of endpoints, of which only the single one knows `top`."""

    def label_of(text):
        return {"label": digest(text)[:8], "top": body.get("top", 1)}

    texts = body.get("texts") if path == "/classify/batch" else [body.get("text")]
    if not all(isinstance(text, str) and text for text in texts):
        return 422, {"detail": f"Cannot classify {texts}."}
    labels = [*map(label_of, texts)]
    return 200, {"results": labels} if path == "/classify/batch" else labels[0]


def text_embeddings_inference(_path, _query, body):
    """A list of numbers is the tokens of one input."""
    inputs = body["inputs"]
    is_one = not isinstance(inputs, list) or all(isinstance(each, int) for each in inputs)
    inputs = [inputs] if is_one else inputs
    if len(inputs) > 32:
        error = f"batch size {len(inputs)} > maximum allowed batch size 32"
        return 413, {"error": error, "error_type": "Validation"}
    if not all(inputs):
        return 400, {"error": "`inputs` cannot be empty", "error_type": "Empty"}
    hashes = [bytes.fromhex(digest(each, body.get("normalize"))) for each in inputs]
    return 200, [[byte / 256 for byte in each[:4]] for each in hashes]


def wordpress(path, _query, body):
    def create(post):
        if post.get("status", "draft") not in ("draft", "publish"):
            return 400, {"code": "rest_invalid_param", "data": {"status": 400, "params": post}}
        if post["title"] == "crash":
            return 500, {"code": "db_insert_error", "data": {"status": 500}}
        return 201, {"id": int(digest(post)[:6], 16), "title": {"raw": post["title"]}}

    if path == "/wp-json/wp/v2/posts":
        return create(body)
    assert (path, body["validation"]) == ("/wp-json/batch/v1", "normal")
    if len(body["requests"]) > 25:
        return 400, {"code": "rest_invalid_param", "message": "Invalid parameter(s): requests"}
    assert {each["path"] for each in body["requests"]} == {"/wp/v2/posts"}
    results = [create(each["body"]) for each in body["requests"]]
    return 207, {"responses": [{"body": b, "status": s, "headers": []} for s, b in results]}


def wikidata(_path, query, _body):
    """Its errors come with 200, and one malformed id fails all."""
    entities = {}
    for name in sorted(query["ids"].upper().split("|")):
        if not (name[0] == "Q" and name[1:].isdigit()):
            return 200, {"error": {"code": "no-such-entity", "id": name}}
        own = {"id": "Q2" if name == "Q1" else name, "language": query.get("languages")}
        entities[name] = {"id": name, "missing": ""} if name == "Q404" else own
    return 200, {"entities": entities, "success": 1}


def hubspot(path, query, body):
    *_, kind, name = path.removesuffix("/read").split("/")

    def record(name, properties):
        return {"id": name, "properties": dict.fromkeys(properties, f"{kind} {name}")}

    if body is None:
        properties = query.get("properties", "name").split(",")
        return (200, record(name, properties)) if name.isdigit() else (404, {"status": "error"})
    names = sorted((each["id"] for each in body["inputs"]), reverse=True)
    found = [record(name, body.get("properties", ["name"])) for name in names if name.isdigit()]
    if missing := [name for name in names if not name.isdigit()]:
        errors = [{"category": "OBJECT_NOT_FOUND", "context": {"ids": missing}}]
        return 207, {"status": "COMPLETE", "results": found, "errors": errors}
    return 200, {"status": "COMPLETE", "results": found}
