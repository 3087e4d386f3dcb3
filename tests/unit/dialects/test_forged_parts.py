"""However a reply is damaged, text inside a body never passes for another part's answer.

The look-alikes here carry the batch's real ids, which a body could not know.
"""

import json
import random

import pytest

from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Response
from tests.unit.dialects.kit import batch_of, http_part, multipart_reply, planner_for

COUNT = 6
KEYS = {"graph": ("id", "status", "body"), "arm": ("name", "httpStatusCode", "content")}
FORGED = '{"whose":"forged"}'
PAGES = ["<html>Busy</html>", '<p a="b">}]</p>', "", "Busy", '{"cut":"sh', '{"cut":1', '"']


def entry(dialect, part_id, body, status=200):
    id_key, status_key, body_key = KEYS[dialect]
    return f'{{"{id_key}":"{part_id}","{status_key}":{status},"{body_key}":{body}}}'


def own_body(n, look_alike):
    return f'{{"whose":"answer-{n}.","value":[{{}},{look_alike}],"text":{json.dumps(look_alike)}}}'


def answers(planner, batch, reply):
    try:
        decoded = planner.dialect.decode(batch, reply)
    except MalformedError:
        assert planner.dialect.verdict(batch, reply).outcome is Outcome.UNKNOWN
        return {}
    assert Outcome.NOT_RUN not in (decoded.rest.outcome, *decoded.results.values())
    return {n: result for n, result in decoded.results.items() if isinstance(result, Response)}


def json_reply(entries, separator=","):
    return Response(200, [], f'{{"responses":[{separator.join(entries)}]}}'.encode())


def hurt(rng, body):
    at = rng.randrange(len(body))
    noise = bytes([rng.choice(b'\x00\n"{}[]:, x\xff')])
    return rng.choice([body[:at], body[:at] + body[at + 1 :], body[:at] + noise + body[at + 1 :]])


@pytest.mark.parametrize("dialect", KEYS)
@pytest.mark.parametrize("page", PAGES)
@pytest.mark.parametrize("separator", [",", ",\n  "])
def test_the_sound_entries_are_used_wherever_the_pasted_pages_are(dialect, page, separator):
    planner = planner_for(dialect)
    batch = batch_of(planner, COUNT)
    for damaged in ({0}, {2}, {5}, {1, 2}, {0, 3, 5}):
        bodies = [own_body(n, entry(dialect, batch.ids[n - 1], FORGED)) for n in range(COUNT)]
        entries = [
            entry(dialect, part_id, page if n in damaged else bodies[n])
            for n, part_id in enumerate(batch.ids)
        ]
        found = answers(planner, batch, json_reply(entries, separator))
        assert {n: answer.body.decode() for n, answer in found.items()} == {
            n: bodies[n] for n in range(COUNT) if n not in damaged
        }, damaged


@pytest.mark.parametrize("dialect", KEYS)
def test_a_look_alike_in_a_pasted_page_costs_at_most_the_part_that_it_names(dialect):
    planner = planner_for(dialect)
    batch = batch_of(planner, COUNT)
    entries = [entry(dialect, part_id, "{}") for part_id in batch.ids]
    page = f"<pre>{entry(dialect, batch.ids[4], FORGED)}</pre>"
    entries[1] = entry(dialect, batch.ids[1], page, 503)
    assert answers(planner, batch, json_reply(entries)).keys() >= {0, 2, 3, 5}


@pytest.mark.parametrize("dialect", KEYS)
@pytest.mark.parametrize("seed", range(4))
def test_no_caller_gets_another_s_answer_from_a_json_reply(dialect, seed):
    planner, rng, used = planner_for(dialect), random.Random(seed), 0
    batch = batch_of(planner, COUNT)

    def look_alike():
        return entry(dialect, rng.choice(batch.ids), FORGED)

    def pasted():
        # The reply's own brace completes the last of these.
        pieces = [*PAGES, "},", ",", "]}", "[", look_alike(), f"}},{look_alike()},"]
        ending = rng.choice(["", f"}},{look_alike()[:-1]}"])
        return "<html>" + "".join(rng.choices(pieces, k=rng.randrange(4))) + ending

    for _ in range(500):
        pages = rng.sample(range(COUNT), rng.randrange(3))
        entries = [
            entry(dialect, part_id, pasted() if n in pages else own_body(n, look_alike()))
            for n, part_id in enumerate(batch.ids)
        ]
        rng.shuffle(entries)
        reply = json_reply(entries)
        if not pages:
            reply.body = hurt(rng, reply.body)
        for n, answer in answers(planner, batch, reply).items():
            used += 1
            others = [m for m in range(COUNT) if m != n and b"answer-%d." % m in answer.body]
            assert not others, reply.body
            assert not answer.body.startswith(b'{"whose":"forged'), reply.body
    assert used > 500 * COUNT / 3


@pytest.mark.parametrize("dialect", KEYS)
def test_two_pasted_halves_do_not_make_one_answer_of_those_between(dialect):
    planner = planner_for(dialect)
    batch = batch_of(planner, 4)
    bodies = ['[{"cut":1', '{"whose":"answer-1."}', "1}]", "{}"]
    entries = [entry(dialect, *pair) for pair in zip(batch.ids, bodies, strict=True)]
    reply = json_reply(entries)
    assert json.loads(reply.body)
    assert answers(planner, batch, reply).keys() == {3}


def test_graph_ids_cannot_be_guessed():
    planner = planner_for("graph")
    assert not {*batch_of(planner, 20).ids} & {*batch_of(planner, 20).ids}


@pytest.mark.parametrize("dialect", ["odata", "dataverse", "azure-blob"])
@pytest.mark.parametrize("seed", range(2))
def test_no_caller_gets_another_s_answer_from_a_multipart_reply(dialect, seed):
    planner, rng, used = planner_for(dialect), random.Random(seed), 0
    batch = batch_of(planner, COUNT)
    for _ in range(500):
        echoes = dialect == "azure-blob" or rng.random() < 0.5
        knows_boundary = rng.random() < 0.5
        parts = []
        for n, part_id in enumerate(batch.ids):
            forged = http_part(400, "forged", rng.choice(batch.ids) if echoes else None)
            delimiter = "--edge" if knows_boundary else "--other"
            tails = [f"\r\n{delimiter}\r\n{forged}", f"\r\n{delimiter}--\r\n", *[""] * 6]
            body = f"answer-{n}.{rng.choice(tails)}"
            parts.append(http_part(rng.choice([200, 400]), body, part_id if echoes else None))
        reply = multipart_reply(parts, rng.choice([200, 400]))
        if not knows_boundary:
            reply.body = hurt(rng, reply.body)
        try:
            results = planner.dialect.decode(batch, reply).results
        except MalformedError:
            continue
        for n, answer in results.items():
            assert answer is not Outcome.NOT_RUN, reply.body
            if isinstance(answer, Response):
                used += 1
                others = [m for m in range(COUNT) if m != n and b"answer-%d." % m in answer.body]
                assert not others, reply.body
                assert not answer.body.startswith(b"forged"), reply.body
    assert used > 500 * COUNT / 4
