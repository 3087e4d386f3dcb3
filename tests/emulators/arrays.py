"""What the emulators share whose batch is an array: its elements have no heads of their own."""

import json
import math
import time

from .messages import Headers, Operation, Refusal, Result, to_json
from .server import Emulator


def strict_json(text):
    """Reads as serde and VelocyPack do. Raises ValueError on what only a lax parser takes."""

    def unique(pairs):
        if len(dict(pairs)) != len(pairs):
            raise ValueError("a member is repeated")
        return dict(pairs)

    def finite(number):
        if not math.isfinite(float(number)):
            raise ValueError("a number is out of range")
        return float(number)

    value = json.loads(text, object_pairs_hook=unique, parse_float=finite, parse_constant=finite)
    json.dumps(value, ensure_ascii=False).encode()  # fails on a lone surrogate
    return value


def element_of(call, value, target=None, **more):
    """The single call that an element of `call` stands for."""
    return Operation("POST", target or call.target, Headers(), to_json(value), call=call, **more)


class ArrayEmulator(Emulator):
    """A call is authorised and throttled as a whole, before any of its elements runs."""

    def run_parts(self, call, parts):
        self.admit(parts)
        return [Result(part.id, self.run_admitted(part)) for part in parts]

    def run_as_batch(self, call):
        """For a protocol in which a single call is a batch of one."""
        try:
            return self.pack(call, self.run_parts(call, self.unpack(call)))
        except Refusal as refusal:
            return refusal.reply

    def admit(self, operations):
        for operation in operations:
            operation.credential = self.credential_of(operation)
            operation.time = time.monotonic()
            self.authorize(operation)
        waits = [wait for wait in map(self.throttle, operations) if wait is not None]
        if waits:
            self.throttled += operations
            headers = {"Retry-After": max(waits)} if max(waits) else {}
            raise Refusal(self.error(429, "TooManyRequests", "Slow down.", headers))
        self.spend(operations)

    def run_admitted(self, operation):
        try:
            reply = self.execute(operation)
        except Refusal as refusal:
            reply = refusal.reply
        operation.status = reply.status
        self.ledger.append(operation)
        return reply
