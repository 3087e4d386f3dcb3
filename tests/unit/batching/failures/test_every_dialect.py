"""Every dialect, crossed with the ways in which a whole batch call can fail.

A dialect is here as soon as it has a workload. Unless it is in `PROOFS`, no failure may make the
proxy send one of its writes again.
"""

import itertools
import json

import pytest

from coalescer.dialects import DIALECTS
from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Response
from tests.emulators.array_workloads import SUBJECTS, Subject
from tests.emulators.bulk_workload import CREATE, LOOKUP, BulkWorkload
from tests.unit.dialects.bulk.kit import as_read
from tests.unit.dialects.kit import planner_for

from .kit import fates_of, part_of, response

STATUSES = (200, 302, 400, 401, 403, 404, 405, 408, 409, 413, 422, 429, 500, 501, 503)
HEADERS = ({}, {"Retry-After": "1"}, {"Retry-After": "86400"})
NUMBERS = (73101, 73102, 73103)  # each caller's text has one
OF_AN_ENVELOPE = {302, 400, 401, 403, 404, 405, 413, 429, 501}
# The statuses that show that nothing ran, by the protocol's documents or by the user's word.
PROOFS = {
    **dict.fromkeys(("graph", "arm", "dataverse", "odata", "azure-blob"), OF_AN_ENVELOPE),
    **dict.fromkeys(("arangodb", "arangodb-arrays"), OF_AN_ENVELOPE - {400}),
    "bulk": {status for status in STATUSES if 400 <= status < 500},  # its writes are `atomic`
}
NOT_ATOMIC = BulkWorkload(endpoints=[LOOKUP, {**CREATE, "atomic": False}])
CASES = {**SUBJECTS, "bulk, not atomic": Subject("bulk", NOT_ATOMIC)}


def rpc_error(code, message):
    return {"jsonrpc": "2.0", "id": None, "error": {"code": code, "message": message}}


def errors_for(status):
    """Bodies that sound as if nothing ran, and whether each also shows that something did."""
    yield from ((body, False) for body in (b"", b"<html>No</html>", {"detail": "No"}))
    yield rpc_error(status, "Forbidden"), False
    for words in ("rate limit", "Batch too large: at most 2 calls", "Batches are not supported"):
        yield {"error": words}, False
        yield rpc_error(-32000, words), False
    yield {"error": "rate limit", "created": 3}, True


def quoting_replies(status, headers):
    """Functions from the batch call to a reply that repeats it, in its body or in a header."""

    def text_of(call):
        return call.uri + call.body.decode()

    yield lambda call: response(status, text_of(call).encode(), headers)
    yield lambda call: response(status, {"error": f"Refused: {text_of(call)}"}, headers)
    yield lambda call: response(status, b"No", {**headers, "X-Refused": json.dumps(text_of(call))})


def batches_of(name):
    """The planner, and a batch of each kind that the dialect has."""
    subject = CASES[name]
    planner = planner_for(subject.dialect, **as_read(subject.workload.settings))
    makers = [subject.workload.write, *[subject.workload.read] * subject.batches_reads]
    return planner, [[part_of(planner, make(n)) for n in NUMBERS] for make in makers]


def test_every_dialect_is_crossed():
    assert {subject.dialect for subject in CASES.values()} == {*DIALECTS}


@pytest.mark.parametrize("name", CASES)
async def test_no_write_is_resent_or_said_not_to_have_run_without_proof(name):
    planner, (parts, *_) = batches_of(name)
    for status, headers in itertools.product(STATUSES, HEADERS):
        for body, shows_work in errors_for(status):
            fates = await fates_of(planner, parts, response(status, body, headers))
            seen, case = {*map(str, fates)}, (status, headers, body)
            if parts[0].is_read or status in PROOFS.get(name, ()):
                assert seen <= {"resent", "429", "503"}, case
            else:
                may_get_429 = status == 429 and not shows_work
                assert seen <= ({"unknown", "429"} if may_get_429 else {"unknown"}), case


@pytest.mark.parametrize("name", CASES)
async def test_no_caller_gets_a_neighbour_s_text(name):
    planner, batches = batches_of(name)
    for parts, status, headers in itertools.product(batches, STATUSES, HEADERS):
        for reply in quoting_replies(status, headers):
            for own, fate in zip(NUMBERS, await fates_of(planner, parts, reply), strict=True):
                if isinstance(answer := fate.answer, Response):
                    text = repr((answer.headers, answer.body))
                    assert not any(str(n) in text for n in NUMBERS if n != own), (status, text)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "problem",
    [
        Problem("upstream_unreachable", ""),
        Problem("timeout", "", Outcome.UNKNOWN),
        Problem("upstream_broke", "", Outcome.UNKNOWN),
        StaleConnection("upstream_broke", "", Outcome.UNKNOWN),
    ],
    ids=repr,
)
async def test_with_no_reply_a_write_is_resent_only_if_it_was_never_sent(name, problem):
    planner, batches = batches_of(name)
    for parts in batches:
        is_safe = parts[0].is_read or problem.outcome is Outcome.NOT_RUN
        fates = await fates_of(planner, parts, problem)
        assert {*map(str, fates)} == {"resent" if is_safe else "unknown"}


@pytest.mark.parametrize("name", [name for name in CASES if name != "arm"])
async def test_every_caller_sees_a_gateway_s_429(name):
    planner, batches = batches_of(name)
    throttled = response(429, {"message": "Too many requests", "limit": 100}, {"Retry-After": "2"})
    for parts in batches:
        assert [fate.answer for fate in await fates_of(planner, parts, throttled)] == [
            throttled
        ] * 3
