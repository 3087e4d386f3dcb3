"""Envelopes and well-formed replies for every dialect, with no sockets."""

import json
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote

from coalescer.config.build import build
from coalescer.messages import Request, Response
from coalescer.proxy.planner import Planner

_PATHS = {
    "graph": "/v1.0/users/",
    "arm": "/subscriptions/",
    "dataverse": "/api/data/v9.2/accounts/",
    "odata": "/things/",
    "azure-blob": "/box/",
    "arangodb": "/_api/document/items/",
}
DIALECTS = list(_PATHS)
HEADERS = [("Authorization", "Bearer a"), ("x-ms-version", "2024-05-04")]
JSON = [("Content-Type", "application/json")]


def planner_for(dialect, **settings):
    target = {"dialect": dialect, "upstream": "https://api.example", **settings}
    return Planner(build({"targets": {"api": target}}).targets["api"])


def plan(planner, method, target, headers=(), body=b""):
    return planner.plan(Request(method, target, headers, body))


def delete(planner, name, headers=()):
    dialect = planner.target.dialect
    shared = HEADERS if dialect == "azure-blob" else HEADERS[:1]
    return plan(planner, "DELETE", _PATHS[dialect] + name, [*shared, *headers])


def batch_of(planner, count):
    return planner.dialect.encode([delete(planner, f"n{n}") for n in range(count)])


def good_reply(dialect, batch):
    """Part n is answered with a body that holds `answer-n.`"""
    bodies = [{"whose": f"answer-{n}."} for n in range(len(batch.ids))]
    pairs = list(zip(batch.ids, bodies, strict=True))
    if dialect == "graph":
        entries = [{"id": part_id, "status": 200, "body": body} for part_id, body in pairs]
    elif dialect == "arm":
        entries = [{"name": name, "httpStatusCode": 200, "content": body} for name, body in pairs]
    else:
        echoes = dialect in ("azure-blob", "arangodb")
        return multipart_reply(
            [
                http_part(200, json.dumps(body), part_id if echoes else None)
                for part_id, body in pairs
            ]
        )
    return Response(200, [], json.dumps({"responses": entries}).encode())


def http_part(status, body="", content_id=None):
    id_line = f"Content-ID: {content_id}\r\n" if content_id else ""
    return (
        f"Content-Type: application/http\r\n{id_line}\r\nHTTP/1.1 {status} X\r\nA: b\r\n\r\n{body}"
    )


def multipart_reply(parts, status=200):
    body = "".join(f"--edge\r\n{part}\r\n" for part in parts) + "--edge--\r\n"
    return Response(status, [("Content-Type", "multipart/mixed; boundary=edge")], body.encode())


class ArrayKit(NamedTuple):
    """For a dialect whose batch is an array. The part named `n1` is answered with `answer-b.`"""

    planner: Planner
    ask: Callable  # from a name to a method, a target and a body
    answer: Callable  # from the ids, a position and a text to an element
    status: int = 200
    wrap: Callable = list

    def part(self, name, headers=()):
        method, target, body = self.ask(name)
        content = json.dumps(body).encode() if body else b""
        return plan(self.planner, method, target, [*JSON, *headers], content)

    def reply(self, batch, count=None):
        ids = batch.ids or range(len(batch.parts))
        elements = [
            self.answer(ids, n, f"answer-{'abcdefgh'[n]}.") for n in range(count or len(ids))
        ]
        return Response(self.status, [], json.dumps(self.wrap(elements)).encode())


def _document(_ids, n, text):
    return {"_key": f"n{n}", "_rev": "1", "note": text}


_ARANGO_ARRAYS = planner_for("arangodb", batch_api="arrays")
ARRAY_KITS = {
    "embeddings": ArrayKit(
        planner_for("embeddings"),
        lambda name: ("POST", "/v1/embeddings", {"model": "m", "input": name}),
        lambda ids, n, text: {"index": n, "embedding": text},
        wrap=lambda elements: {"data": elements, "usage": {"total_tokens": 9}},
    ),
    "json-rpc": ArrayKit(
        planner_for("json-rpc"),
        lambda name: ("POST", "/", {"jsonrpc": "2.0", "id": 0, "method": "m", "params": [name]}),
        # Each result holds what looks like the first caller's entry.
        lambda ids, n, text: {"id": int(ids[n]), "result": [{"id": int(ids[0]), "result": text}]},
    ),
    "arangodb-reads": ArrayKit(
        _ARANGO_ARRAYS,
        lambda name: ("GET", _PATHS["arangodb"] + quote(name, safe=""), None),
        _document,
    ),
    "arangodb-inserts": ArrayKit(
        _ARANGO_ARRAYS,
        lambda name: ("POST", _PATHS["arangodb"].rstrip("/"), {"_key": name}),
        _document,
        status=202,
    ),
}
