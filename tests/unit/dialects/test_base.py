"""What holds for every dialect's interface."""

import pytest

from coalescer.messages import Request
from tests.unit.dialects.kit import ARRAY_KITS, DIALECTS, JSON, delete, plan, planner_for


def samples():
    for name in DIALECTS:
        yield pytest.param(planner := planner_for(name), delete(planner, "n"), id=name)
    for name, kit in ARRAY_KITS.items():
        yield pytest.param(kit.planner, kit.part("n"), id=name)
    planner = planner_for(
        "bulk",
        endpoints=[
            {
                "call": "POST /a",
                "bulk": "POST /b",
                "item": "{body}",
                "into": "",
                "results": "",
                "read": "true",
            }
        ],
    )
    yield pytest.param(planner, plan(planner, "POST", "/a", JSON, b"{}"), id="bulk")


def state_of(request):
    return [repr(getattr(request, name)) for name in Request.__slots__]


@pytest.mark.parametrize(("planner", "part"), [*samples()])
def test_no_question_changes_the_request_or_the_next_answer(planner, part):
    sent, dialect = part.request, planner.dialect
    request = Request(sent.method, sent.uri, sent.headers, sent.body)
    before = state_of(request)
    questions = [dialect.locate, dialect.is_read, dialect.credential_of, dialect.quota_of]
    questions += [dialect.has_api_bodies, planner.lane_by_head, lambda r: planner.plan(r).content]
    answers = [ask(request) for ask in questions]
    assert [ask(request) for ask in reversed(questions)] == answers[::-1]
    assert state_of(request) == before
