"""A model server with the Open Inference Protocol, and with the habits of Triton.

Each model gives a row two scores, which are a hash of the row, and a label.
"""

import json
import math
import re

from .arrays import ArrayEmulator, element_of, strict_json
from .faults import FOREIGN_ID
from .messages import Result, digest, json_reply

MODELS = ("scorer", "ranker-1")
_INFER = re.compile(r"/v2/models/([^/]+)(?:/versions/([^/]+))?/infer")


def score_of(row, parameters=None):
    return [byte / 256 for byte in bytes.fromhex(digest(row, parameters))[:2]]


def _flat(data):
    return [value for each in data for value in _flat(each)] if isinstance(data, list) else [data]


def _rows_of(body):
    """For each row, the values of each input."""
    (count,) = {tensor["shape"][0] for tensor in body["inputs"]}
    rows = [{} for _ in range(count)]
    for tensor in body["inputs"]:
        values, size = _flat(tensor["data"]), math.prod(tensor["shape"][1:])
        if len(values) != count * size:
            raise ValueError
        for n, row in enumerate(rows):
            row[tensor["name"]] = values[n * size : (n + 1) * size]
    return rows


class OpenInferenceEmulator(ArrayEmulator):
    """A call with several rows counts as a batch. A negative number fails the whole call."""

    matches_by_position = True

    def is_batch(self, call):
        try:
            return bool(_INFER.fullmatch(call.path)) and len(_rows_of(call.json_object())) > 1
        except (ValueError, LookupError, TypeError):
            return False

    def error(self, status, code, message, headers=None):
        return json_reply(status, {"error": message}, headers)

    def authorize(self, operation):
        self.authenticate(operation.call)

    def unpack(self, call):
        try:
            body = strict_json(call.body)
            rows = _rows_of(body)
        except (ValueError, LookupError, TypeError):
            self.fail(400, "", "The inputs do not fit their shapes.")
        return [element_of(call, {"row": row, "with": body.get("parameters")}) for row in rows]

    def run_single(self, call):
        if call.method != "POST" or not _INFER.fullmatch(call.path):
            return super().run_single(call)
        return self.run_as_batch(call)

    def run_parts(self, call, parts):
        self.admit(parts)
        model, rows = _INFER.fullmatch(call.path)[1], _rows_of(call.json_object())
        if model not in MODELS:
            self.fail(404, "", f"Request for unknown model: '{model}' is not found")
        if any(value < 0 for row in rows for value in row.get("x", ())):
            self.fail(422, "", f"Cannot score {rows}.")
        return [Result(part.id, self.run_admitted(part)) for part in parts]

    def execute(self, operation):
        if not _INFER.fullmatch(operation.path):
            return json_reply(200, {"ready": True})
        body = operation.json_object()
        return json_reply(200, score_of(body["row"], body["with"]))

    def pack(self, call, results):
        body, (model, version) = call.json_object(), _INFER.fullmatch(call.path).groups("1")
        # Rows have no ids, so a foreign one can show only as one row too many.
        results = [*results, *(result for result in results if result.id == FOREIGN_ID)]
        scores = [json.loads(result.reply.body) for result in results]
        labels = ["high" if first > 0.5 else "low" for first, _ in scores]
        outputs = [
            {
                "name": "scores",
                "datatype": "FP32",
                "shape": [len(scores), 2],
                "data": _flat(scores),
            },
            {"name": "label", "datatype": "BYTES", "shape": [len(labels)], "data": labels},
        ]
        if wanted := [output["name"] for output in body.get("outputs", ())]:
            outputs = [output for output in outputs if output["name"] in wanted]
        echo = {"id": body["id"]} if "id" in body else {}
        return json_reply(
            200, {**echo, "model_name": model, "model_version": version, "outputs": outputs}
        )
