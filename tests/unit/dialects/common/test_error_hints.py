"""What an error's words and members suggest."""

import json

import pytest

from coalescer.dialects.common import error_hints


def as_body(said):
    return (said if isinstance(said, str) else json.dumps(said)).encode()


@pytest.mark.parametrize(
    ("said", "limit"),
    [
        ("maximum 10 calls in 1 batch", 10),
        ({"error": "batch size 40 > maximum allowed batch size 32"}, 32),
        ("ensure this value has at most 3 items", 3),
        ("Request body too large: 2 MB at most", None),
        ("<title>413 Request Entity Too Large</title>", None),
        ("inputs must have at most 8 tokens", None),
        ("at most 5 requests per second", None),
        ("Maximum call stack size exceeded at runBatch, line 12", None),
    ],
    ids=str,
)
def test_only_a_count_of_items_is_taken_for_their_limit(said, limit):
    assert error_hints.item_limit(error_hints.text_of(as_body(said)), 40) == limit


@pytest.mark.parametrize(
    "said",
    [
        {"error": "rate limit", "created": 3},
        {"error": {"message": "rate limit", "data": {"saved": ["a"]}}},
        {"error": {"message": "rate limit", "data": [7]}},
        {"error": "rate limit", "index": 3},
        {"error": "rate limit", "n": 3},
        {"error": "rate limit", "result": {"name": "a"}},
        {"error": "rate limit", "status": "PARTIAL"},
        {"error": "Rate limit reached. 3 rows were saved."},
        "Too many requests at item 3",
    ],
    ids=str,
)
def test_an_error_that_may_say_how_far_the_server_got(said):
    assert error_hints.reports_partial_progress(as_body(said), 6)


@pytest.mark.parametrize(
    "said",
    [
        "",
        "<html><title>429 Too Many Requests</title></html>",
        "Your request could not be processed. Try again in 20 seconds.",
        {"statusCode": 429, "message": "Rate limit is exceeded. Try again in 26 seconds."},
        {"message": "API rate limit exceeded", "request_id": "7f3a", "retry_after": 1.5},
        {"error": "rate limit", "created": 0, "result": None, "limit": 100, "remaining": 2},
        {
            "id": 7,
            "error": {"code": -32005, "data": {"rate": {"allowed_rps": 1, "backoff_seconds": 30}}},
        },
        {"error": "rate_limited", "limit": 100, "interval": 1},
        {"msBeforeNext": 2500, "consumedPoints": 5, "isFirstInDuration": False},
        {"message": "Token expired", "exp": 1735095246},
        "Only 100 requests can be processed per minute",
        {"errors": [{"code": 88, "message": "Rate limit exceeded"}], "retryable": True},
    ],
    ids=str,
)
def test_a_gateway_s_429_shows_no_work(said):
    assert not error_hints.reports_partial_progress(as_body(said), 6)


@pytest.mark.parametrize(
    ("said", "counts_size"),
    [
        ("rate limit reached on tokens per min", True),
        ("out of compute units", True),
        ("10 requests per second per token", False),
        ("slow down", None),
    ],
)
def test_what_a_quota_counts(said, counts_size):
    assert error_hints.quota_counts_size(said) is counts_size
