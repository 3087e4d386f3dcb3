"""A Graph-like upstream that logs when it worked on what."""

import json
import math
import time
from dataclasses import dataclass

from tests.support.client import Ask
from tests.support.origin import Origin, reply

RESET = "reset"
THROTTLED = reply(429, body={"error": "throttled"})


@dataclass
class Work:
    token: str
    is_batch: bool
    parts: list  # of (method, URL below the version)
    start: float
    end: float = math.inf
    has_run: bool = False
    answer: object = None


def read(name, token="a", **headers):
    return Ask("GET", f"/v1.0/users/{name}", {"Authorization": token, **headers})


def write(name, token="a", **headers):
    return Ask("POST", f"/v1.0/users/{name}", {"Authorization": token, **headers}, {})


def most_at_once(works, weight=lambda work: 1):
    changes = sorted(c for w in works for c in ((w.start, weight(w)), (w.end, -weight(w))))
    most = at_work = 0
    for _, change in changes:
        at_work += change
        most = max(most, at_work)
    return most


class Ledger(Origin):
    """`fault(work)` may give an answer, or RESET, in place of the usual. It may set `has_run`."""

    def __init__(self, seconds=0.0, fault=lambda work: None):
        super().__init__(self._serve)
        self.seconds, self.fault, self.log = seconds, fault, []

    @property
    def sizes(self):
        return [len(work.parts) for work in self.log]

    def _serve(self, request):
        url = request.target.decode().partition("/v1.0")[2]
        token, is_batch = (request.header("authorization") or b"").decode(), url == "/$batch"
        parts = [{"method": request.method, "url": url}]
        if is_batch:
            parts = json.loads(request.body)["requests"]
        work = Work(token, is_batch, [(p["method"], p["url"]) for p in parts], time.monotonic())
        self.log.append(work)
        work.answer = self.fault(work)
        work.has_run |= work.answer is None
        time.sleep(self.seconds if work.has_run else 0)
        work.end = time.monotonic()
        if work.answer:
            return None if work.answer == RESET else work.answer
        if not is_batch:
            return reply(body={"url": url, "token": token})
        shared = {"status": 200, "headers": {"Content-Type": "application/json"}}
        results = [
            {**shared, "id": p["id"], "body": {"url": p["url"], "token": token}} for p in parts
        ]
        return reply(body={"responses": results})


def first(*answers, where=lambda work: True):
    """A fault that gives these answers, in turn, to the first calls."""
    left = [*answers]
    return lambda work: left.pop(0) if left and where(work) else None
