"""A batch that fails costs no write a second run, and no caller a neighbour's text."""

import json

import pytest

from tests.emulators import json_reply
from tests.emulators.array_workloads import JSON, SUBJECTS, tensor
from tests.emulators.bulk_workload import CREATE, BulkWorkload
from tests.emulators.json_rpc import failure
from tests.support.client import Ask, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import problem

from .harness import proxied, send_and_compare, statuses, was_batched, window_of

RPC = SUBJECTS["json-rpc"].workload
WRITES = BulkWorkload(endpoints=[{**CREATE, "atomic": False}])


def json_api(answer):
    """An origin for a function from a path and a body to a status and a body."""

    def script(request):
        status, body = answer(request.target.decode(), json.loads(request.body or b"null"))
        return reply(status, JSON, json.dumps(body).encode())

    return Origin(script)


async def test_a_server_that_gives_one_call_s_status_for_the_array_runs_no_write_twice():
    stored = []
    errors = {
        "kanboard": (403, failure(403, "Forbidden")),
        "count": (429, {"error": "rate limit", "created": 5}),
        **{f"detail-{status}": (status, {"detail": "No"}) for status in (400, 401, 403, 404, 429)},
    }

    def run(path, calls):
        results = []
        for call in sorted(calls, key=str) if isinstance(calls, list) else [calls]:
            if call["method"] == "item_add":
                stored.append((path, call["params"]["name"]))
            results.append({"jsonrpc": "2.0", "id": call["id"], "result": call["params"]})
        if "forbidden" in str(calls):
            return errors[path[1:]]
        return 200, results if isinstance(calls, list) else results[0]

    asks = [*map(RPC.write, range(5)), RPC.call("forbidden", [])]
    with json_api(run) as origin, Proxy.to("json-rpc", origin.url, window=window_of(6)) as proxy:
        for path, (status, _) in errors.items():
            answers = await send_all(
                f"{proxy.url}/{path}", [Ask("POST", "", a.headers, a.body) for a in asks]
            )
            assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}, path
            assert sorted(name for at, name in stored if at == f"/{path}") == [
                f"new-{n}" for n in range(5)
            ]
            again = await send_all(
                f"{proxy.url}/{path}", [Ask("POST", "", a.headers, a.body) for a in asks]
            )
            assert statuses(again) == [200] * 5 + [status]
            assert {answer.how for answer in again} == {"direct; reason=batch_unavailable"}


@pytest.mark.parametrize("throttle", [{}, {"retries": 2}], ids=str)
async def test_a_bulk_call_that_met_its_quota_half_way_is_not_sent_again(throttle):
    def create(_path, _body):
        return 429, {"error": "rate limit", "created": 3}

    settings = {"window": window_of(6), "throttle": throttle, **WRITES.settings}
    with json_api(create) as origin, Proxy.to("bulk", origin.url, **settings) as proxy:
        answers = await send_all(proxy.url, map(WRITES.write, range(6)))
    assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}
    assert len(origin.requests) == 1


@pytest.mark.parametrize(("dialect", "workload"), [("json-rpc", RPC), ("bulk", WRITES)])
async def test_an_expired_token_at_a_gateway_gets_the_direct_answer(dialect, workload):
    settings = {"window": window_of(3), **workload.settings}
    with (
        json_api(lambda *_: (401, {"message": "Token expired"})) as origin,
        Proxy.to(dialect, origin.url, **settings) as proxy,
    ):
        answers = await send_all(proxy.url, map(workload.write, range(3)))
    assert [(a.status, a.json()) for a in answers] == [(401, {"message": "Token expired"})] * 3


async def test_a_429_that_quotes_a_graph_batch_reaches_nobody():
    graph = SUBJECTS["graph"].workload
    asks = [graph.read(1), graph.write(2), graph.write(3)]
    with proxied("graph", window_of(3)) as (up, proxy):
        up.turn_away = lambda call: json_reply(
            429, {"for": call.body.decode()}, {"Retry-After": "1"}
        )
        await send_and_compare(up, proxy, graph.emulator(), asks)


async def test_a_warning_beside_the_vectors_reaches_only_the_caller_that_it_is_about():
    def embed(_path, body):
        texts = [body["input"]] if isinstance(body["input"], str) else body["input"]
        data = [{"index": n, "embedding": [len(text) + 0.5]} for n, text in enumerate(texts)]
        longest = max(texts, key=len)
        return 200, {"data": data} | ({"warning": f"truncated: {longest}"} if longest[20:] else {})

    texts = ["a secret that is far too long", *(f"text {n}" for n in range(11))]
    asks = [Ask("POST", "/v1/embeddings", {}, {"input": text}) for text in texts]
    with (
        json_api(embed) as origin,
        Proxy.to("embeddings", origin.url, window=window_of(12)) as proxy,
    ):
        answers, direct = await send_all(proxy.url, asks), await send_all(origin.url, asks)
    assert [answer.json() for answer in answers] == [answer.json() for answer in direct]
    assert sum(map(was_batched, answers)) == 9


async def test_a_model_with_an_output_that_has_no_rows_is_batched_no_more():
    def infer(_path, body):
        values = body["inputs"][0]["data"]
        return 200, {"outputs": [tensor([[min(values)], [max(values)], [sum(values)]])]}

    asks = [Ask("POST", "/v2/models/m/infer", {}, {"inputs": [tensor([[n]])]}) for n in range(12)]
    settings = {"window": window_of(12), "models": ["m"], "probe_interval": 0}
    with json_api(infer) as origin, Proxy.to("open-inference", origin.url, **settings) as proxy:
        answers = await send_all(proxy.url, asks) + await send_all(proxy.url, asks[:3])
        (notice,) = proxy.events("batching_suspended")
    assert [a.json()["outputs"][0]["data"] for a in answers] == [
        [n] * 3 for n in (*range(12), 0, 1, 2)
    ]
    assert "`models`" in notice["detail"]


@pytest.mark.parametrize("is_atomic", [True, False])
async def test_inserts_that_ask_for_no_results_get_their_empty_success(is_atomic):
    endpoint = {
        "call": "POST /rows",
        "item": "{body}",
        "into": "",
        "results": "",
        "atomic": is_atomic,
    }
    asks = [Ask("POST", "/rows", {"Prefer": "return=minimal"}, {"n": n}) for n in range(8)]
    with (
        Origin(lambda _: reply(201)) as origin,
        Proxy.to("bulk", origin.url, window=window_of(8), endpoints=[endpoint]) as proxy,
    ):
        answers = await send_all(proxy.url, asks)
    assert [(answer.status, answer.body) for answer in answers] == [(201, b"")] * 8
    assert sum(request.body.count(b'"n"') for request in origin.requests) == 8
    assert len(origin.requests) == (1 if is_atomic else 8)


async def test_a_method_that_may_not_be_in_an_array_goes_direct_and_the_others_go_on():
    def answer(call, *, is_in_array):
        if is_in_array and call["method"] == "eth_newFilter":
            message = "Method eth_newFilter is not permitted as part of batch requests"
            return failure(-32007, message, call["id"])
        return {"jsonrpc": "2.0", "id": call["id"], "result": call["method"]}

    def relay(_path, calls):
        if isinstance(calls, list):
            return 200, [answer(call, is_in_array=True) for call in calls]
        return 200, answer(calls, is_in_array=False)

    new_filter, other = RPC.call("eth_newFilter", []), RPC.call("eth_other", [])
    with json_api(relay) as origin, Proxy.to("json-rpc", origin.url, window=window_of(2)) as proxy:
        answers = await send_all(proxy.url, [new_filter, other])
        answers += await send_all(proxy.url, [new_filter, other, other])
    assert [(a.json()["result"], a.how) for a in answers] == [
        ("eth_newFilter", "direct; reason=no_result"),
        ("eth_other", "batched; size=2"),
        ("eth_newFilter", "direct; reason=batch_unavailable"),
        *[("eth_other", "batched; size=2")] * 2,
    ]


async def test_a_route_that_wordpress_takes_only_alone_goes_direct_and_the_others_go_on():
    def in_a_batch(item):
        if item["path"] == "/wp/v2/users":
            return {"status": 400, "body": {"code": "rest_batch_not_allowed"}}
        return {"status": 201, "body": item["body"]}

    def wordpress(path, body):
        if path == "/batch/v1":
            return 207, {"responses": [*map(in_a_batch, body["requests"])]}
        return 201, body

    endpoint = {
        "call": "POST /wp/v2/{kind}",
        "bulk": "POST /batch/v1",
        "item": {"path": "/wp/v2/{kind}", "body": "{body}"},
        "into": "/requests",
        "results": "/responses",
        "key": "position",
        "status": "{result/status}",
        "reply": "{result/body}",
    }
    users, posts = (
        [Ask("POST", f"/wp/v2/{kind}", {}, {"n": n}) for n in (1, 2)] for kind in ("users", "posts")
    )
    with (
        json_api(wordpress) as origin,
        Proxy.to("bulk", origin.url, window=window_of(2), endpoints=[endpoint]) as proxy,
    ):
        answers = await send_all(proxy.url, users) + await send_all(proxy.url, users + posts)
    assert [(a.status, a.json()["n"]) for a in answers] == [(201, 1), (201, 2)] * 3
    assert [a.how for a in answers[2::2]] == ["direct; reason=batch_unavailable", "batched; size=2"]
