"""What all the emulators share: the records, the controls and the course of a call."""

import asyncio
import copy
import gzip
import math
import time
from collections import deque

from . import faults
from .listener import CutShort, LastOnConnection, Listener, Reset
from .messages import Operation, Refusal, Reply, Result, json_reply

NEVER_IN_A_PART = {
    "accept-encoding",
    "connection",
    "expect",
    "keep-alive",
    "te",
    "transfer-encoding",
}


class Emulator:
    """Use as a context manager. A subclass supplies the methods that raise NotImplementedError.

    Any bearer token is good, except that one holding "expired" gets 401, and one holding
    "readonly" gets 403 on writes.
    """

    matches_by_position = False
    compresses = True
    # The service puts these on the answer to each HTTP call, and never on a part.
    call_headers = ()
    echoed_header = None

    def __init__(self, tls=None):
        self.calls = []
        self.ledger = []
        self.throttled = []
        self.violations = []
        self.peak_concurrency = 0

        self.latency = 0
        # Gives an operation's Retry-After: None lets it run, and "" is a 429 without the header.
        self.throttle = lambda operation: None
        self.batch_status = None
        # Gives the Reply with which a batch call is turned away before anything runs, or None.
        self.turn_away = lambda call: None
        # Gives the bytes that are sent in place of a batch reply's body.
        self.spoil = lambda body: body
        # Gives the results that a batch reply holds, in place of the list of true ones.
        self.rearrange = lambda results: results
        self.closes_after_500 = False  # with no `Connection: close`, as uvicorn does
        # Operations that may still run. A call that holds more gets 429, with `quota_message`.
        self.quota = math.inf
        self.quota_message = "Slow down."
        self.faults = deque()
        self.single_faults = deque()
        # Path -> Reply, for answers that the store has no way to give.
        self.canned = {}
        # Path -> Reply, for what a batch makes of an answer that a single call gets right.
        self.canned_in_batch = {}

        self.store = {}
        self._concurrency = 0
        self._held = False
        self._released = asyncio.Event()
        self._listener = Listener(self._answer, self.violations.append, tls)

    def __enter__(self):
        self._listener.start()
        self.url = self._listener.url
        return self

    def __exit__(self, failure, *_):
        self._listener.stop()
        if not failure:
            assert not self.violations, self.violations

    @property
    def batches(self):
        return [call for call in self.calls if call.is_batch]

    def state(self):
        return copy.deepcopy(self.store)

    def hold(self):
        """Record calls as they come, but run none until `release`."""
        self._held = True

    def release(self):
        """Let held and stalled calls go on."""
        self._held = False
        released, self._released = self._released, asyncio.Event()
        self._listener.loop.call_soon_threadsafe(released.set)

    def refuse(self):
        """Close the port and every open connection."""
        self._listener.close()

    def accept(self):
        self._listener.open()

    def is_batch(self, call):
        raise NotImplementedError

    def unpack(self, call):
        """The operations in a batch call. Raises Refusal if the service would run none."""
        raise NotImplementedError

    def pack(self, call, results):
        raise NotImplementedError

    def execute(self, operation):
        raise NotImplementedError

    def begin(self, call):
        """A call has come, and `end` follows when it has been served."""

    def end(self, call):
        pass

    def error(self, status, code, message, headers=None):
        return json_reply(status, {"error": {"code": code, "message": message}}, headers)

    def credential_of(self, operation):
        return operation.call.headers.get("authorization")

    def authenticate(self, request):
        token = request.headers.get("authorization", "")
        if not token.startswith("Bearer ") or "expired" in token:
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            raise Refusal(self.error(401, "InvalidAuthenticationToken", "Bad token.", challenge))

    def authorize(self, operation):
        self.authenticate(operation.call)
        if "readonly" in operation.credential and operation.method not in ("GET", "HEAD"):
            self.fail(403, "Forbidden", "This token may only read.")

    def fail(self, status, code, message):
        raise Refusal(self.error(status, code, message))

    def require(self, condition, rule, status=400):
        """Refuse the batch, and hold it against the sender, unless `condition` is true."""
        if not condition:
            self.violations.append(rule)
            raise Refusal(self.refuse_batch(status, rule))

    def spend(self, operations):
        if len(operations) > self.quota:
            raise Refusal(self.error(429, "Quota", self.quota_message, {"Retry-After": "1"}))
        self.quota -= len(operations)

    def refuse_batch(self, status, rule):
        return self.error(status, "BadBatch", rule)

    def run_parts(self, call, parts):
        return [Result(part.id, self.run(part)) for part in parts]

    def run_single(self, call):
        return self.run(Operation(call.method, call.target, call.headers, call.body, call=call))

    def run(self, operation):
        operation.credential = self.credential_of(operation)
        operation.time = time.monotonic()
        try:
            self.authorize(operation)
        except Refusal as refusal:
            return refusal.reply
        if (retry_after := self.throttle(operation)) is not None:
            self.throttled.append(operation)
            headers = {"Retry-After": retry_after} if retry_after else {}
            return self.error(429, "TooManyRequests", "Slow down.", headers)
        try:
            reply = self.canned.get(operation.path) or self.execute(operation)
        except Refusal as refusal:
            reply = refusal.reply
        if operation.batched:
            reply = self.canned_in_batch.get(operation.path, reply)
        operation.status = reply.status
        self.ledger.append(operation)
        return reply

    async def _answer(self, call):
        call.is_batch = call.method == "POST" and self.is_batch(call)
        refusal = self._admit(call) if call.is_batch else None
        planned = self.faults if call.is_batch else self.single_faults
        fault = planned.popleft() if planned else None
        assert fault in (None, *(faults.FAULTS if call.is_batch else faults.SINGLE_FAULTS)), fault
        # Taken before the call shows in `calls`, so that a test's `release` cannot be missed.
        released = self._released
        held = self._held
        self._concurrency += 1
        self.peak_concurrency = max(self.peak_concurrency, self._concurrency)
        self.begin(call)
        self.calls.append(call)
        try:
            if held:
                await released.wait()
                released = self._released
            await asyncio.sleep(self.latency)
            if fault == "reset_before":
                raise Reset
            reply = refusal or (
                self._run_batch(call, fault) if call.is_batch else self.run_single(call)
            )
            if fault in ("reset_during", "reset_after"):
                raise Reset
            if fault == "stall":
                await released.wait()
        finally:
            self._concurrency -= 1
            self.end(call)
        reply = self._compress(call, self._stamp(call, faults.damage_reply(reply, fault)))
        if reply.status == 500 and self.closes_after_500:
            raise LastOnConnection(reply)
        if fault == "truncated":
            raise CutShort(reply)
        return reply

    def _admit(self, call):
        """Fill in `call.parts`, and return the reply if the envelope is refused."""
        try:
            call.parts = self.unpack(call)
            for part in call.parts:
                self._check_part(part)
            if self.batch_status:
                self.fail(self.batch_status, "NoBatch", "This endpoint takes no batches.")
            self.authenticate(call)
        except Refusal as refusal:
            return refusal.reply
        return self.turn_away(call)

    def _check_part(self, part):
        self.require(not self.is_batch(part), "batches do not nest")
        for name in part.headers:
            allowed = name not in NEVER_IN_A_PART and not name.startswith("coalescer-")
            self.require(allowed, f"{name} does not belong in a part")

    def _run_batch(self, call, fault):
        if fault in faults.REFUSED_BEFORE_RUNNING:
            status, headers = faults.REFUSED_BEFORE_RUNNING[fault]
            return self.error(status, "EnvelopeRefused", "Nothing ran.", headers)
        parts = call.parts[: len(call.parts) // 2] if fault == "reset_during" else call.parts
        try:
            results = self.run_parts(call, parts)
        except Refusal as refusal:
            return refusal.reply
        if fault in faults.FAILED_AFTER_RUNNING:
            return self.error(faults.FAILED_AFTER_RUNNING[fault], "EnvelopeFailed", "It broke.")
        results = self.rearrange(results)
        reply = self.pack(call, faults.damage_results(results, fault, self.matches_by_position))
        return Reply(reply.status, reply.headers, self.spoil(reply.body))

    def _stamp(self, call, reply):
        headers = {**dict(self.call_headers), **reply.headers}
        if self.echoed_header and self.echoed_header in call.headers:
            headers[self.echoed_header] = call.headers[self.echoed_header]
        return Reply(reply.status, headers, reply.body)

    def _compress(self, call, reply):
        wanted = "gzip" in call.headers.get("accept-encoding", "")
        if not (self.compresses and wanted and reply.body) or "Content-Encoding" in reply.headers:
            return reply
        headers = {**reply.headers, "Content-Encoding": "gzip"}
        return Reply(reply.status, headers, gzip.compress(reply.body, 1, mtime=0))
