"""One batch through the real queue, dialect, recovery and retry policy, with no sockets."""

import asyncio
import json
import time
from dataclasses import dataclass
from types import SimpleNamespace

from coalescer.batching.caller import Caller, first_attempt
from coalescer.batching.context import Context
from coalescer.batching.dispatcher import Dispatcher
from coalescer.batching.events import EventListener
from coalescer.batching.failures import retry
from coalescer.errors import Problem
from coalescer.messages import Request, Response
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.window import SendMode
from coalescer.telemetry.notices import Notices
from coalescer.transport.memory import ReplyMemory

JSON = [("Content-Type", "application/json")]


def response(status, body=b"", headers=()):
    text = body if isinstance(body, bytes) else json.dumps(body).encode()
    return Response(status, [*dict(headers).items()], text)


def part_of(planner, ask):
    body = b"" if ask.body is None else json.dumps(ask.body).encode()
    headers = [*ask.headers.items(), *(JSON if body else ())]
    return planner.plan(Request(ask.method, ask.target, headers, body))


@dataclass
class Fate:
    """What the retry policy made of one part's result."""

    result: object
    is_resent: bool

    @property
    def answer(self):
        """What its caller gets, unless it is resent."""
        return self.result.response() if isinstance(self.result, Problem) else self.result

    def __str__(self):
        if self.is_resent:
            return "resent"
        return self.result.outcome if isinstance(self.result, Problem) else str(self.result.status)


class _Caller(Caller, kw_only=True):
    throttle: object
    trial_status: int
    fate: asyncio.Future

    def settle(self, result):
        self.note(result)
        again = retry.decide(self.attempt, result, self.throttle, time.monotonic())
        self.fate.set_result(Fate(result, again is not None))
        if self.attempt.check:
            self.attempt.check.blames_batch(self.trial_status)


class _Upstream:
    def __init__(self, reply, probe):
        self.calls, self._reply, self._probe = [], reply, probe

    def own_uri(self, url):
        return None

    async def open(self, request, *_, **__):
        self.calls.append(request)
        reply = self._probe(request) if len(self.calls) > 1 else self._reply
        reply = reply(request) if callable(reply) else reply
        if isinstance(reply, Problem):
            raise reply

        async def read_whole(*_):
            return Response(reply.status, [*reply.headers], reply.body)

        return SimpleNamespace(head=reply, read_whole=read_whole, close=lambda: None)


def healthy(request):
    """How a server that works answers a call that does nothing."""
    return response(200, {"id": 1, "error": {"code": -32601, "message": "Method not found"}})


async def fates_of(planner, parts, reply, probe=healthy, trial_status=200):
    """`reply` is the batch call's, or gives it. `probe` gives that of each further call."""
    target = planner.target
    context = Context(target, EventListener(), planner.dialect, Notices("api"), ReplyMemory(10**9))
    dispatcher = Dispatcher(context, _Upstream(reply, probe), UpstreamLimits(), None)
    callers, now = [], time.monotonic()
    for part in parts:
        fate = context.loop.create_future()
        caller = _Caller(
            request=part.request, throttle=target.throttle, trial_status=trial_status, fate=fate
        )
        attempt = first_attempt(caller, part, len(part.content), 3, now + 100, SendMode.BATCH)
        dispatcher.submit(attempt, now)
        callers.append(caller)
    dispatcher.queue.drain()
    fates = await asyncio.gather(*(caller.fate for caller in callers))
    await dispatcher.close()
    return fates


async def outcomes_of(*arguments, **options):
    """For each part: "resent", the status that it gets, or the outcome on the proxy's error."""
    return [*map(str, await fates_of(*arguments, **options))]
