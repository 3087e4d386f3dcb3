"""With no `key`: which results show that they are out of order, and which only seem to."""

import json
import random

import pytest

from coalescer.dialects.bulk.ordering import Item, match


def matched(items, results, is_read=True, is_join=False):
    """For each item, the place of the result that it gets."""
    texts = [json.dumps(result).encode() for result in results]
    found = match(
        [Item(json.dumps(item).encode()) for item in items], texts, is_read=is_read, is_join=is_join
    )
    places = [
        next((at for at, text in enumerate(texts) if text is given), None)
        for given in found.results
    ]
    return places, found.is_out_of_order


@pytest.mark.parametrize(
    "result_of",
    [
        lambda n: {"id": n},
        lambda n: {"id": str(n), "manager": n + 1},
        lambda n: {"user": {"userId": n}},
        lambda n: {"name": f"users/{n}"},
        lambda n: {"url": f"http://api/users/{n}/"},
        lambda n: {**{f"member{at}": "x" for at in range(70)}, "id": n},
        lambda n: n,
    ],
)
def test_a_read_never_gets_a_result_that_holds_a_neighbour_s_id(result_of):
    results = [*map(result_of, (7, 8, 9))]
    assert matched(["7", "8", "9"], results) == ([0, 1, 2], False)
    assert matched(["9", "8", "7"], results) == ([None] * 3, True)


def test_an_id_may_come_back_in_another_case():
    assert matched(["C3F", "A1D"], [{"id": "a1d"}, {"id": "c3f"}]) == ([None, None], True)


@pytest.mark.parametrize(("is_read", "when_swapped"), [(True, [None, None]), (False, [1, 0])])
def test_a_result_s_own_id_outweighs_the_ids_that_it_points_to(is_read, when_swapped):
    results = [
        {"id": "u1", "createdBy": "u2", "updatedBy": "u2"},
        {"id": "u2", "createdBy": "root", "updatedBy": "root"},
    ]
    assert matched(["u1", "u2"], results, is_read) == ([0, 1], False)
    assert matched(["u2", "u1"], results, is_read) == (when_swapped, True)


@pytest.mark.parametrize(
    ("items", "results", "options"),
    [
        (["1", "2", "3"], [{"age": 2}, {"age": 40}, {"age": 7}], {}),
        (["1", "2"], [{"id": 1, "partner": 2}, {"id": 2, "partner": 1}], {}),
        (["1", "2"], [{"tenantId": 1, "n": 5}, {"tenantId": 1, "n": 6}], {}),
        (["1", "2"], [{"id": 2, "user": 1}, {"id": 1, "user": 2}], {"is_read": False}),
        (["12", "40", "7", "9"], [{"id": n} for n in range(40, 44)], {"is_read": False}),
        ([{"qty": 2}, {"qty": 1}], [{"id": 1}, {"id": 2}], {"is_read": False}),
        (
            [{"name": " Ann"}, {"name": "bob"}],
            [{"name": "ann"}, {"name": "bob"}],
            {"is_read": False},
        ),
        ([{"text": "good"}, {"text": "fine"}], [{"label": "good", "p": n} for n in (5, 6)], {}),
        ([0, 1], [1, 0], {"is_join": True}),
        ([1, 2, 4], [2, 4, 8], {"is_join": True}),
        ([{"x": n} for n in range(5)], [{"x": n + 1} for n in range(5)], {"is_join": True}),
        (["hola", "hello"], ["hello", "hello!"], {"is_join": True}),
        ([[5.1, 3.5], [6.2, 2.9]], [[0.1, 0.9], [0.9, 0.1]], {"is_join": True}),
    ],
)
def test_a_value_that_is_equal_by_chance_stops_nothing(items, results, options):
    assert matched(items, results, **options) == ([*range(len(items))], False)


@pytest.mark.parametrize(
    ("items", "results", "places"),
    [
        ([{"name": "a"}, {"name": "b"}], [{"id": 1, "name": "b"}, {"id": 2, "name": "a"}], [1, 0]),
        ([{"name": "a"}, {"name": "b"}], [{"made": "b"}, {"made": "a"}], [None, None]),
        (["ann", "bob"], [{"opponent": "bob"}, {"opponent": "ann"}], [None, None]),
        (["ann", "bob"], [{"id": "bob"}, {"id": "ann"}], [1, 0]),
        ([{"name": "a"}, {"name": "b"}], [{"name": "b"}, {"name": "b"}], [None, 1]),
        ([{"name": "a"}, {"name": "b"}], [{"name": "old"}, {"name": "b"}], [None, 1]),
        (["1", "2"], [{"id": 2}, {"id": 1}], [None, None]),  # these may be ids of new things
    ],
)
def test_a_write_gets_its_own_result_only_where_that_is_certain(items, results, places):
    assert matched(items, results, is_read=False) == (places, True)


def test_a_join_of_ids_or_of_rows_is_checked_too():
    assert matched([9, 4], [{"id": 4}, {"id": 9}], is_join=True) == ([None, None], True)
    assert matched([9041, 4017], [{"n": 4017}, {"n": 9041}], is_join=True) == ([None, None], True)
    rows = [[1, 2], [3, 4], [5, 6]]
    assert matched(rows, rows[1:] + rows[:1], is_join=True) == ([None] * 3, True)


@pytest.mark.parametrize("is_read", [True, False])
def test_whatever_is_done_to_results_that_repeat_their_items_nobody_gets_another_s(is_read):
    rng, used = random.Random(1), 0
    for _ in range(1500):
        names = rng.sample(range(20), rng.randint(2, 6))
        items = [{"name": f"user-{n}", "team": "ab"[n % 2], "level": n % 3} for n in names]
        results = [{"serial": rng.randrange(4), **item} for item in items]
        for _ in range(rng.randrange(3)):
            results[rng.randrange(len(results))] = dict(rng.choice(results))
        if rng.random() < 0.3:
            results[0] = {**results[0], "name": "an old one"} if is_read else {"name": "an old one"}
        if rng.random() < 0.5:
            rng.shuffle(results)
        if all(result["name"] == "an old one" for result in results):
            continue
        for item, place in zip(items, matched(items, results, is_read)[0], strict=True):
            assert place is None or results[place]["name"] == item["name"], (items, results)
            used += place is not None
    assert used > 1000


@pytest.mark.parametrize("teams", [(2, 1), (2, 50, 60)])
def test_a_new_id_that_equals_an_id_inside_a_neighbour_s_item_moves_nothing(teams):
    items = [{"email": f"user{n}@example.com", "team": {"id": t}} for n, t in enumerate(teams)]
    results = [{"id": n, **item} for n, item in enumerate(items, 1)]
    assert matched(items, results, is_read=False) == ([*range(len(teams))], False)
    only_ids = [{"id": result["id"]} for result in results]
    places, _ = matched(items, only_ids, is_read=False)
    assert all(place in (own, None) for own, place in enumerate(places))


@pytest.mark.parametrize(("is_read", "places"), [(True, [None] * 3), (False, [1, 0, 2])])
def test_an_id_that_several_items_share_does_not_hide_a_swap(is_read, places):
    items = [{"user": u, "key": k} for u, k in (("bob", "lang"), ("ann", "lang"), ("cyd", "font"))]
    assert matched(items, [items[1], items[0], items[2]], is_read) == (places, True)
