"""An embeddings API in OpenAI's form. A vector is a hash of its input and of the call's options."""

import base64
import json
import struct

from .arrays import ArrayEmulator, element_of, strict_json
from .messages import Result, digest, json_reply

MODELS = ("small", "large")
LONGEST_INPUT = 2000


def vector_of(value, model="small", dimensions=4):
    """Multiples of 1/256, which survive the trip through 32-bit floats."""
    return [byte / 256 for byte in bytes.fromhex(digest(value, model))[:dimensions]]


def inputs_of(body):
    value = body.get("input")
    is_one = not isinstance(value, list) or (value and all(type(v) is int for v in value))
    return [value] if is_one else value


def tokens_in(value):
    return len(value.split()) + 2 if isinstance(value, str) else len(value)


class EmbeddingsEmulator(ArrayEmulator):
    """A call with several inputs counts as a batch. Vectors come in reverse order."""

    def __init__(self, tls=None):
        super().__init__(tls)
        self.most_inputs = 2048
        self.like_gemini = False  # no `usage`, and no `index` of 0
        self.further_members = {}
        self.overflows_to = (
            None  # the vector of each input that is shorter than another of its call
        )

    def is_batch(self, call):
        return call.path.endswith("/embeddings") and len(inputs_of(call.json_object() or {})) > 1

    def authorize(self, operation):
        self.authenticate(operation.call)

    def unpack(self, call):
        if call.media_type != "application/json":
            self.fail(415, "unsupported_media_type", "Expected JSON.")
        try:
            body = {**strict_json(call.body)}
        except (ValueError, TypeError):
            self.fail(400, "invalid_json", "The body is not a JSON object.")
        inputs = enumerate(inputs_of(body))
        return [element_of(call, {**body, "input": value}, id=str(n)) for n, value in inputs]

    def run_single(self, call):
        if call.method != "POST" or not call.path.endswith("/embeddings"):
            return super().run_single(call)
        return self.run_as_batch(call)

    def run_parts(self, call, parts):
        self.admit(parts)
        body = call.json_object()
        if body.get("model") not in MODELS:
            self.fail(404, "model_not_found", f"There is no model {body.get('model')}.")
        inputs = inputs_of(body)
        are_alike = len({type(value) for value in inputs}) == 1
        if not (are_alike and len(inputs) <= self.most_inputs and all(map(_is_valid, inputs))):
            # As FastAPI does, the error quotes every input.
            self.fail(400, "invalid_input", f"Cannot embed {inputs}.")
        return [Result(part.id, self.run_admitted(part)) for part in parts]

    def execute(self, operation):
        if not operation.path.endswith("/embeddings"):
            return json_reply(200, {"object": "list", "data": [{"id": name} for name in MODELS]})
        body = operation.json_object()
        vector = vector_of(body["input"], body["model"], body.get("dimensions", 4))
        if body.get("encoding_format") == "base64":
            vector = base64.b64encode(struct.pack(f"<{len(vector)}f", *vector)).decode()
        return json_reply(200, {"embedding": vector, "tokens": tokens_in(body["input"])})

    def pack(self, call, results):
        data, tokens, inputs = [], 0, inputs_of(call.json_object())
        for result in reversed(results):
            embedded = json.loads(result.reply.body)
            tokens += embedded.pop("tokens")
            index = int(result.id)
            if self.overflows_to is not None and len(inputs[index]) < max(map(len, inputs)):
                embedded["embedding"] = self.overflows_to
            numbered = {} if self.like_gemini and not index else {"index": index}
            data.append({"object": "embedding", **numbered, **embedded})
        body = {"object": "list", "data": data, "model": call.json_object()["model"]}
        if not self.like_gemini:
            body["usage"] = {"prompt_tokens": tokens, "total_tokens": tokens}
        return json_reply(200, body | self.further_members, {"x-ratelimit-limit-requests": "3000"})


def _is_valid(value):
    if isinstance(value, list):
        return value and all(type(token) is int and 0 <= token < 100_000 for token in value)
    return isinstance(value, str) and 0 < len(value) <= LONGEST_INPUT
