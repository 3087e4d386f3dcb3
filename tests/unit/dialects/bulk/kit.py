"""Parts, bulk calls and answers of the `bulk` dialect, with no sockets."""

import json

from coalescer.messages import Response
from coalescer.schema.values import Unquoted
from tests.unit.dialects.kit import plan, planner_for

JSON = [("Content-Type", "application/json")]


def as_text(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def as_read(value):
    """With every scalar as text, which is how the config's reader hands them on."""
    if isinstance(value, dict):
        return {name: as_read(member) for name, member in value.items()}
    if isinstance(value, list):
        return [*map(as_read, value)]
    return value if isinstance(value, str) else Unquoted(json.dumps(value))


class Api:
    """A target with one endpoint: `base`, with `changes`."""

    def __init__(self, base, upstream="https://api.example", target=(), **changes):
        endpoint = {key: value for key, value in {**base, **changes}.items() if value is not None}
        endpoints = as_read([endpoint])
        self.planner = planner_for("bulk", upstream=upstream, endpoints=endpoints, **dict(target))
        self.dialect = self.planner.dialect

    def get(self, target, headers=()):
        return plan(self.planner, "GET", target, headers)

    def post(self, target, body, headers=JSON):
        return plan(self.planner, "POST", target, headers, as_text(body))

    def call(self, parts):
        assert len({part.lane for part in parts}) == 1
        return self.dialect.encode(parts).request

    def decode(self, parts, body, status=200, headers=JSON):
        reply = Response(status, [*headers], as_text(body))
        return self.dialect.decode(self.dialect.encode(parts), reply)

    def results(self, parts, body):
        """For each part, its answer's body, or else what the core is told in place of one."""
        decoded = self.decode(parts, body)
        results = [decoded.results.get(n, decoded.rest.outcome) for n in range(len(parts))]
        return [result.body if isinstance(result, Response) else result for result in results]
