"""Which texts prove that a call was not begun, and which only have the same words."""

import json

import pytest

from coalescer.dialects.common import limit_errors


def text(said):
    return limit_errors.text_of((said if isinstance(said, str) else json.dumps(said)).encode())


@pytest.mark.parametrize(
    "said",
    [
        "maximum 10 calls in 1 batch",
        "Number of requests exceeds max batch size",
        "batch size 40 > maximum allowed batch size 32",
        "A batch may hold at most 4 items. Please split your request.",
        {"code": "BATCH_LIMIT_EXCEEDED"},
        {"code": "E17", "id": "5f3a-c1", "message": "Batch too large"},
    ],
    ids=str,
)
def test_a_text_of_nothing_but_the_limit_is_proof(said):
    assert limit_errors.proves_size(text(said))


@pytest.mark.parametrize(
    "said",
    [
        "Bulk create failed at item 3: name exceeds maximum length",
        "Batch request 3 exceeds the maximum length",
        "batch[3] is too large",
        "Batch limit of 4 exceeded; the first 4 were saved",
        "Maximum call stack size exceeded at runBatch",
        {"error": "Batch too large", "detail": "Two rows were stored."},
        {"error": "Batch too large", "status": "PARTIAL"},
        {"message": "size must be at most 2", "path": "/bulk"},
        {"operation": "bulkCreate", "code": "MAX_NAME_LENGTH"},
    ],
    ids=str,
)
def test_a_text_that_also_speaks_of_something_else_is_none(said):
    assert not limit_errors.proves_size(text(said), is_about_whole_call=True)


def test_the_same_holds_for_a_rate_and_for_batches_as_such():
    for said in (
        "Rate limit reached. Try again later.",
        "sender is over rate limit",
        "Limit reached: reduce calls per second, or upgrade your account at https://example.com/a",
    ):
        assert limit_errors.proves_rate(text(said))
    assert not limit_errors.proves_rate(text("Paid, but no receipt was sent: SMS rate limit"))
    assert limit_errors.proves_no_batches(text("Batched requests are not supported by this server"))
    assert not limit_errors.proves_no_batches(text("Unsupported operand types in batch.php"))


@pytest.mark.parametrize(
    ("said", "limit"),
    [("maximum 10 calls in 1 batch", 10), ("the limit is 2 MB", None), ("at most 8 tokens", None)],
)
def test_only_a_count_is_taken_for_the_limit(said, limit):
    assert limit_errors.stated_limit(text(said), 20) == limit
