"""The `embeddings` dialect through a proxy process."""

import asyncio
import base64
import math
import struct
import threading

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.embeddings import LONGEST_INPUT, tokens_in, vector_of
from tests.support.client import Ask, connect, encode, send_all
from tests.support.origin import Origin, chunk, reply
from tests.support.proxy import Proxy

from .harness import proxied, statuses, was_batched, window_of, with_headers

EMBEDDINGS = SUBJECTS["embeddings"].workload


def vectors(answer):
    return [(entry.get("index"), entry["embedding"]) for entry in answer.json()["data"]]


async def test_each_caller_gets_its_own_vectors_from_0_and_a_share_of_the_usage():
    inputs = [["a"], ["b c d e f g h i j k", "l m n"], ["o", "p", "q r"]]
    asks = [
        with_headers(EMBEDDINGS.embed(texts), {"X-Stainless-Retry-Count": str(n)})
        for n, texts in enumerate(inputs)
    ]
    with proxied("embeddings", window_of(3)) as (up, proxy):
        answers = await send_all(proxy.url, asks)
    assert [len(call.parts) for call in up.calls] == [6]
    assert [*map(vectors, answers)] == [[*enumerate(map(vector_of, texts))] for texts in inputs]
    shares = [answer.json()["usage"]["total_tokens"] for answer in answers]
    assert sum(shares) == sum(tokens_in(text) for texts in inputs for text in texts)
    assert 0 < shares[0] < shares[2] < shares[1]
    assert {answer.header("x-ratelimit-limit-requests") for answer in answers} == {"3000"}


async def test_a_list_of_tokens_is_one_input_and_never_travels_with_text():
    asks = [*map(EMBEDDINGS.embed, ([101, 7592, 102], "text", [[101, 102]], "more text"))]
    with proxied("embeddings", window_of(2)) as (up, proxy):
        answers = await send_all(proxy.url, asks)
    assert [len(call.parts) for call in up.calls] == [2, 2]
    assert vectors(answers[0]) == [(0, vector_of([101, 7592, 102]))]
    assert [answer.json()["usage"]["prompt_tokens"] for answer in answers[::2]] == [3, 2]


async def test_a_server_that_omits_usage_and_an_index_of_0_is_mirrored():
    with proxied("embeddings", window_of(2)) as (up, proxy):
        up.like_gemini = True
        answers = await send_all(proxy.url, [EMBEDDINGS.embed([t, "z"]) for t in "ab"])
    for text, answer in zip("ab", answers, strict=True):
        assert was_batched(answer)
        assert vectors(answer) == [(None, vector_of(text)), (1, vector_of("z"))]
        assert "usage" not in answer.json()


@pytest.mark.parametrize(
    ("inputs", "settings"),
    [(["a", "b"], {"max_items": 5}), (["x" * LONGEST_INPUT] * 60, {})],
    ids=["inputs", "bytes"],
)
async def test_a_call_stays_under_the_server_s_limits(inputs, settings):
    with proxied("embeddings", **settings) as (up, proxy):
        answers = await send_all(proxy.url, [EMBEDDINGS.embed(inputs)] * 6)
    assert statuses(answers) == [200] * 6
    assert max(len(call.parts) for call in up.calls) == 2 * len(inputs)


async def test_a_bad_input_fails_only_its_caller_whose_error_quotes_no_neighbour():
    asks = [EMBEDDINGS.embed("x" * (LONGEST_INPUT + 1)), *map(EMBEDDINGS.read, range(15))]
    with proxied("embeddings", window_of(16)) as (up, proxy):
        bad, *good = await send_all(proxy.url, asks)
        assert not proxy.events("batching_suspended")
    assert (bad.status, bad.json()["error"]["code"]) == (400, "invalid_input")
    assert b"item-" not in bad.body
    assert all(map(EMBEDDINGS.is_answer_to, asks[1:], good))
    assert len(up.calls) < len(asks)


async def test_a_missing_model_does_not_switch_batching_off():
    with proxied("embeddings", window_of(2)) as (_, proxy):
        for model in ("tiny", "huge", "tiny", "vast"):
            answers = await send_all(proxy.url, [EMBEDDINGS.embed(t, model=model) for t in "ab"])
            assert statuses(answers) == [404, 404]
        assert all(map(was_batched, await send_all(proxy.url, map(EMBEDDINGS.read, (1, 2)))))


@pytest.mark.parametrize(
    ("fault", "members", "complaint"),
    [
        ("missing_id", {}, "/data does not hold"),
        (None, {"texts": ["item-1"]}, "only some of their callers"),
    ],
)
async def test_a_reply_of_the_wrong_shape_is_logged_and_used_for_nobody(fault, members, complaint):
    asks = [EMBEDDINGS.read(n) for n in range(3)]
    with proxied("embeddings", window_of(3)) as (up, proxy):
        up.faults.append(fault)
        up.further_members = members
        answers = await send_all(proxy.url, asks)
        assert complaint in proxy.log_text
    assert all(map(EMBEDDINGS.is_answer_to, asks, answers))
    assert not any(map(was_batched, answers))


async def test_chat_does_not_wait_for_a_window_and_each_event_arrives_before_the_next_is_made():
    events = [b'data: {"n": %d}\n\n' % n for n in range(3)] + [b"data: [DONE]\n\n"]
    was_read = threading.Semaphore(0)

    def stream(_request):
        head = {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
        yield reply(200, head, length=False)
        for event in [*events, b""]:
            was_read.acquire(timeout=60)
            yield chunk(event)

    held = {"mode": "fixed", "max_wait": "90s"}
    ask = Ask("POST", "/v1/chat/completions", {"Accept-Encoding": "gzip"}, {"stream": True})
    with Origin(stream) as origin, Proxy.to("embeddings", origin.url, window=held) as proxy:
        reader, writer = await connect(proxy.url)
        writer.write(encode(ask, "proxy"))
        for expected in [b"text/event-stream", *events, b"0\r\n\r\n"]:
            await asyncio.wait_for(reader.readuntil(expected), 30)
            was_read.release()
        writer.close()


async def test_a_vector_that_is_no_answer_is_asked_for_directly():
    not_numbers = base64.b64encode(struct.pack("<4f", 0.5, math.inf, math.nan, math.nan)).decode()
    inputs = ["a", "b", "a much longer one"]
    asks = [*map(EMBEDDINGS.embed, inputs)]
    with proxied("embeddings", window_of(3)) as (up, proxy):
        for up.overflows_to in ([None, None], [], not_numbers):
            answers = await send_all(proxy.url, asks)
            assert all(map(EMBEDDINGS.is_answer_to, asks, answers))
            assert [*map(was_batched, answers)] == [False, False, True]
