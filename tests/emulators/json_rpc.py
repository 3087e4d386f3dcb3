"""A JSON-RPC 2.0 server with a store of items, and with the habits of geth and of aria2.

item_get [name]       reads one
item_add {name, ...}  stores one
item_revert []        fails as a contract does
"""

import json

from .arrays import ArrayEmulator, element_of, strict_json
from .messages import Refusal, Reply, Result, json_reply


def failure(code, message, call_id=None):
    return {"jsonrpc": "2.0", "id": call_id, "error": {"code": code, "message": message}}


class JsonRpcEmulator(ArrayEmulator):
    """Runs a batch's calls in order, and answers them in reverse."""

    def __init__(self, tls=None):
        super().__init__(tls)
        self.error_status = 200  # of a single call that fails; aria2's is 400
        self.most_calls = 1000
        self.refuses_each_with = (
            None  # the status of a batch that is too long, with an error for each id
        )
        # Gives the Reply to a batch that is too long, from its ids. The default is geth's.
        self.refuses_with = lambda ids: json_reply(
            200, [failure(-32600, "batch too large", ids[0])]
        )
        self.takes_batches = True
        self.stops_after = None  # so many calls of a batch, and the error that each later one gets
        self.cache = None  # a dict makes it answer a repeated call as before, old id and all
        self.time_for = None  # so many calls of a batch; the next runs, but is answered too late

    def is_batch(self, call):
        return call.body.lstrip().startswith(b"[")

    def authorize(self, operation):
        self.authenticate(operation.call)

    def unpack(self, call):
        self.require(len(call.body) <= 2**21, "a call has 2 MB at most", 413)
        calls = self._parse(call)
        if not (calls and self.takes_batches):
            raise Refusal(json_reply(200, failure(-32600, "Invalid request")))
        ids = [json.dumps(entry.get("id")) for entry in calls]
        self.require(len({*ids}) == len(ids), "the ids of a batch differ")
        if len(calls) > self.most_calls and self.refuses_each_with:
            message = f"A batch may not have more than {self.most_calls} calls"
            errors = [failure(31, message, entry["id"]) for entry in calls]
            raise Refusal(json_reply(self.refuses_each_with, errors))
        if len(calls) > self.most_calls:
            raise Refusal(self.refuses_with([entry["id"] for entry in calls]))
        return [element_of(call, entry, id=key) for key, entry in zip(ids, calls, strict=True)]

    def run_single(self, call):
        try:
            request = self._parse(call)
            if not isinstance(request, dict):
                return json_reply(200, failure(-32600, "Invalid request"))
            (result,) = super().run_parts(call, [element_of(call, request)])
        except Refusal as refusal:
            return refusal.reply
        if "id" not in request:
            return Reply(204)
        status = 200 if result.reply.status == 200 else self.error_status
        return Reply(status, result.reply.headers, result.reply.body)

    def run_parts(self, call, parts):
        if self.stops_after:
            count, error = self.stops_after
            skipped = json_reply(400, {"jsonrpc": "2.0", "error": error})
            ran = super().run_parts(call, parts[:count])
            return ran + [Result(part.id, skipped) for part in parts[count:]]
        if self.cache is not None:
            results = zip(parts, super().run_parts(call, parts), strict=True)
            return [self.cache.setdefault(repr(p.json_object()["params"]), r) for p, r in results]
        if self.time_for is None:
            return super().run_parts(call, parts)
        in_time = super().run_parts(call, parts[: self.time_for + 1])[: self.time_for]
        too_late = json_reply(504, failure(-32002, "request timed out"))
        return in_time + [Result(part.id, too_late) for part in parts[self.time_for :]]

    def pack(self, call, results):
        entries = [json.loads(r.reply.body) | {"id": json.loads(r.id)} for r in reversed(results)]
        return json_reply(200, entries)

    def execute(self, operation):
        """The status is for the ledger: it tells a result from an error."""
        request = operation.json_object()
        call_id = request.get("id")

        def error(code, message):
            return json_reply(400, failure(code, message, call_id))

        if request.get("jsonrpc") != "2.0" or not isinstance(request.get("method"), str):
            return error(-32600, "Invalid request")
        match request["method"], request.get("params"):
            case "item_get", [str(name)]:
                if name not in self.store:
                    return error(-32000, f"There is no item {name}")
                result = self.store[name]
            case "item_add", {"name": str(name)} as item:
                if "readonly" in operation.credential or name in self.store:
                    return error(-32000, f"Cannot add {name}")
                result = self.store[name] = item
            case "item_revert", _:
                return error(3, "execution reverted: as asked")
            case "item_get" | "item_add", _:
                return error(-32602, "Invalid params")
            case _:
                return error(-32601, "Method not found")
        return json_reply(200, {"jsonrpc": "2.0", "id": call_id, "result": result})

    def _parse(self, call):
        if call.method != "POST" or call.media_type != "application/json":
            self.fail(415, "UnsupportedMediaType", "Expected a POST of application/json.")
        try:
            return strict_json(call.body)
        except ValueError:
            raise Refusal(json_reply(200, failure(-32700, "Parse error"))) from None
