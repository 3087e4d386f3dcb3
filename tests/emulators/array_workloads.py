"""Workloads for the dialects whose batch is an array, and the list of all that the suites run."""

import json
from typing import NamedTuple

from tests.support.client import Ask

from .arango_arrays import ArangoArraysEmulator
from .bulk_workload import BulkWorkload
from .embeddings import LONGEST_INPUT, EmbeddingsEmulator, vector_of
from .json_rpc import JsonRpcEmulator
from .open_inference import OpenInferenceEmulator, score_of
from .workloads import WORKLOADS, Arango, Workload, stock_names

JSON = {"Content-Type": "application/json"}


class Embeddings(Workload):
    """Nothing here changes anything: `write` is just one more read, with a text of its own."""

    PATH = "/v1/embeddings"

    def emulator(self, **options):
        return EmbeddingsEmulator(**options)

    def embed(self, value, credential="a", **members):
        body = {"model": "small", "input": value, **members}
        return Ask("POST", self.PATH, self.headers(credential), body)

    def write(self, n, credential="a"):
        return self.embed(f"new-{n}", credential)

    def read(self, n, credential="a"):
        return self.embed(f"item-{n}", credential)

    def is_own(self, ask, answer):
        (entry,) = answer.json()["data"]
        return (entry.get("index", 0), entry["embedding"]) == (0, vector_of(ask.body["input"]))

    def comparable(self, body):
        """`usage` is an estimate, and vectors go by their `index`, not by their order."""
        reply = json.loads(body)
        if "usage" in reply:
            reply["usage"] = [*reply["usage"]]
            reply["data"].sort(key=lambda entry: entry["index"])
        return json.dumps(reply).encode()

    def writes_in(self, up):
        return []

    def variety(self, n, name, text):
        bodies = [
            {"input": text},
            {"input": [name, text, f"third-{n}"]},
            {"input": [101, n, 102]},
            {"input": [[101, n], [n, 102]]},
            {"input": text, "encoding_format": "base64"},
            {"input": text, "model": "large", "dimensions": 2 + n % 2},
            {"input": text, "model": "missing"},
            {"input": [text, [101]]},
            {"input": ""},
            {"input": name + "x" * LONGEST_INPUT, "user": "careless"},
            {"input": name, "user": "careless"},
        ]
        return [
            *(("POST", self.PATH, {}, {"model": "small", **body}) for body in bodies),
            ("POST", self.PATH, JSON, b'{"model": "small", "input": "\\ud800"}'),
            ("GET", "/v1/models", {}, None),
        ]


class OpenInference(Workload):
    """As with embeddings, `write` is just one more read."""

    PATH = "/v2/models/scorer/infer"

    def emulator(self, **options):
        return OpenInferenceEmulator(**options)

    def infer(self, row, credential):
        body = {"id": f"id-{row[0]}-{row[1]}", "inputs": [tensor([row])]}
        return Ask("POST", self.PATH, self.headers(credential), body)

    def write(self, n, credential="a"):
        return self.infer([n, 1], credential)

    def read(self, n, credential="a"):
        return self.infer([n, 0], credential)

    def is_own(self, ask, answer):
        reply, row = answer.json(), {"x": ask.body["inputs"][0]["data"]}
        scores = reply["outputs"][0]
        own = ask.body["id"], [1, 2], score_of(row)
        return (reply["id"], scores["shape"], scores["data"]) == own

    def times_ran(self, up, n):
        row = {"x": self.write(n).body["inputs"][0]["data"]}
        return sum(entry.json_object().get("row") == row for entry in list(up.ledger))

    def comparable(self, body):
        return json.dumps(json.loads(body), sort_keys=True).encode()

    def writes_in(self, up):
        return []

    def variety(self, n, name, text):
        rows = tensor([[n, 0.1], [2.5, n]])
        texts = tensor([[name], [text]], name="note", datatype="BYTES")
        bodies = [
            {"inputs": [rows]},
            {"inputs": [rows], "id": text},
            {"inputs": [rows, texts], "id": name},
            {"inputs": [rows | {"data": [[n, 0.1], [2.5, n]]}]},
            {"inputs": [rows], "outputs": [{"name": "label"}]},
            {"inputs": [rows], "parameters": {"top": n % 2}},
            {"inputs": [rows | {"data": [n, 1, 2]}]},
            {"inputs": [rows, tensor([[n]], name="short")]},
            {"inputs": [tensor([[n, -1.5]])], "parameters": {"careless": True}},
            {"inputs": [rows], "parameters": {"careless": True}},
        ]
        return [
            *(("POST", self.PATH, {}, body) for body in bodies),
            ("POST", "/v2/models/ranker-1/versions/2/infer", {}, bodies[0]),
            ("POST", "/v2/models/ranker-missing/infer", {}, bodies[0]),
            ("POST", self.PATH, JSON, b'{"inputs": '),
            ("GET", "/v2/health/ready", {}, None),
        ]


def tensor(rows, **members):
    """In the Open Inference Protocol's form, with flat data."""
    shape, data = [len(rows), len(rows[0])], [value for row in rows for value in row]
    return {"name": "x", "shape": shape, "datatype": "FP64", "data": data, **members}


class JsonRpc(Workload):
    """Like real clients, callers reuse each other's ids."""

    def emulator(self, **options):
        up = JsonRpcEmulator(**options)
        up.store.update({name: {"name": name} for name in stock_names()})
        return up

    def call(self, method, params, credential="a", **members):
        body = {"jsonrpc": "2.0", "id": 0, "method": method, "params": params, **members}
        return Ask("POST", "/", self.headers(credential), body)

    def write(self, n, credential="a"):
        return self.call("item_add", {"name": f"new-{n}"}, credential, id=n % 3)

    def read(self, n, credential="a"):
        return self.call("item_get", [f"item-{n}"], credential, id=n % 3)

    def is_own(self, ask, answer):
        params, reply = ask.body["params"], answer.json()
        expected = params["name"] if isinstance(params, dict) else params[0]
        return (reply["id"], reply["result"]["name"]) == (ask.body["id"], expected)

    def times_ran(self, up, n):
        params = self.write(n).body["params"]
        return sum(entry.json_object().get("params") == params for entry in list(up.ledger))

    def writes_in(self, up):
        calls = [(entry, entry.json_object()) for entry in up.ledger]
        return sorted(
            (json.dumps(call["params"]), entry.credential, entry.status)
            for entry, call in calls
            if call.get("method") == "item_add"
        )

    def variety(self, n, name, text):
        add = self.call("item_add", {"name": f"{text}-{n}", "big": 2**70}).body
        get = self.call("item_get", [name]).body
        bodies = [
            add | {"id": text},
            get | {"id": 2**53},
            get | {"id": 1.5},
            get | {"id": None},
            get | {"jsonrpc": "1.0"},
            get | {"params": [f"missing-{n}"]},
            get | {"params": "not structured"},
            add | {"params": {"name": f"item-{n}"}},
            add | {"params": []},
            add | {"method": "item_missing"},
            get | {"method": "item_revert"},
            {key: value for key, value in add.items() if key != "id"},
            [get, add | {"id": 1}],
            json.dumps(get | {"params": ["\ud800"]}).encode(),
            b'{"cut": ',
        ]
        return [("POST", "/", JSON, body) for body in bodies]


class ArangoArrays(Arango):
    def emulator(self, **options):
        return self.stocked(ArangoArraysEmulator(**options))

    def writes_in(self, up):
        return super().writes_in(up, but=lambda entry: entry.batched and entry.status >= 400)

    def variety(self, n, name, text):
        twice = b'{"_key": "twice-%d", "a": {"b": 1, "b": 2}}' % n
        return [
            *super().variety(n, name, text),
            ("GET", f"{self.DOCUMENTS}/spare-{n}", {}, None),
            ("GET", f"{self.DOCUMENTS}/item%2D{n % 20}", {}, None),
            ("GET", "/_db/shop/_api/document/nothing/item-1", {}, None),
            ("POST", self.DOCUMENTS, {}, {"note": text, "n": n, "error": True}),
            ("POST", self.DOCUMENTS, {}, {"_key": f"(a,b);c:d@e+%{n}"}),
            ("POST", f"{self.DOCUMENTS}?waitForSync=true&silent=0", {}, {"_key": f"new-{n}"}),
            ("POST", f"{self.DOCUMENTS}?silent=true", {}, {"_key": f"new-{n}"}),
            ("POST", "/_db/other/_api/document/items", JSON, twice),
        ]


class Subject(NamedTuple):
    """A dialect as the shared suites run it."""

    dialect: str
    workload: Workload
    batches_reads: bool = True
    has_writes: bool = True
    shares_a_lane: bool = True  # whether reads and writes can be in one batch
    has_own_endpoint: bool = True  # so that a 404 for a batch shows the endpoint to be missing
    throttles_parts: bool = True  # or else whole calls


_WHOLE_CALLS = {"has_own_endpoint": False, "throttles_parts": False}
SUBJECTS = {
    **{name: Subject(name, w, batches_reads=name != "azure-blob") for name, w in WORKLOADS.items()},
    "arangodb-arrays": Subject(
        "arangodb", ArangoArrays(batch_api="arrays"), shares_a_lane=False, throttles_parts=False
    ),
    "bulk": Subject("bulk", BulkWorkload(), shares_a_lane=False, **_WHOLE_CALLS),
    "embeddings": Subject("embeddings", Embeddings(), has_writes=False, **_WHOLE_CALLS),
    "json-rpc": Subject("json-rpc", JsonRpc(reads=["item_get*"]), **_WHOLE_CALLS),
    "open-inference": Subject(
        "open-inference",
        OpenInference(models=["scorer", "ranker-*"]),
        has_writes=False,
        **_WHOLE_CALLS,
    ),
}
