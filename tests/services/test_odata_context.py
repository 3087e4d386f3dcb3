"""What an OData service reads once per call: context in the query, and `Isolation`."""

from dataclasses import replace

import pytest

from coalescer.errors import ConfigError
from tests.emulators.workloads import WORKLOADS, Dataverse
from tests.proxy.test_groups import group
from tests.support.client import send_all
from tests.unit.dialects.kit import plan, planner_for

from .harness import proxied, statuses, was_batched, window_of, with_headers

ODATA = WORKLOADS["odata"]


def write(n, query):
    ask = ODATA.write(n)
    return replace(ask, target=f"{ask.target}?{query}")


def batch_queries(up):
    return sorted(call.target.partition("?")[2] for call in up.calls)


async def test_each_context_has_its_own_batch_and_other_options_stay_in_their_part(shared):
    up, url = shared("odata")
    spellings = ["sap-language=DE&sap-client=200", "sap-client=200&$top=1&sap-language=DE"]
    queries = [
        *spellings * 3,
        *["company=A%20%26%20B&tenant=t"] * 6,
        *["%24schemaversion=2.0"] * 6,
        *["cross-company=true", "$select=name"] * 3,
    ]
    asks = [write(n, query) for n, query in enumerate(queries)]
    assert all(map(ODATA.is_answer_to, asks, await send_all(url, asks)))
    assert batch_queries(up) == [
        *("", "%24schemaversion=2.0"),
        *("company=A%20%26%20B&tenant=t", "sap-client=200&sap-language=DE"),
    ]
    assert sorted(part.target for part in up.ledger) == sorted(ask.target for ask in asks)


async def test_settings_name_further_options():
    settings = {"part_query": ["Amount"], "batch_query": ["mandant"]}
    asks = [write(n, f"amount={n}&mandant={n % 2}") for n in range(4)]
    with proxied("odata", window_of(2), **settings) as (up, proxy):
        assert all(map(was_batched, await send_all(proxy.url, asks)))
        assert batch_queries(up) == ["mandant=0", "mandant=1"]
        (unknown,) = await send_all(proxy.url, [write(9, "mandant=1&plant=1")])
    assert (unknown.status, unknown.how) == (204, "direct; reason=query")


def test_an_option_cannot_be_of_both_kinds():
    with pytest.raises(ConfigError, match="part_query: 'a' is in `batch_query` too"):
        planner_for("odata", part_query=["a"], batch_query=["A"])


@pytest.mark.parametrize("header", ["Isolation", "OData-Isolation"])
async def test_an_atomic_groups_isolation_and_context_go_on_the_batch_call(shared, header):
    up, url = shared("odata")
    steps = [
        with_headers(
            write(n, "company=A"),
            {header: "snapshot", "Coalescer-Group": f"{header}; step={n}; of=2; mode=atomic"},
        )
        for n in (1, 2)
    ]
    assert statuses(await send_all(url, steps)) == [204, 204]
    (envelope,) = up.calls
    assert (envelope.headers[header], envelope.query) == ("snapshot", {"company": "A"})
    assert "prefer" not in envelope.headers
    assert not any(header in part.headers for part in envelope.parts)


def test_a_language_is_on_the_batch_call_and_in_its_lane():
    planner = planner_for("odata")
    german, french = (plan(planner, "GET", "/a", [("Accept-Language", t)]) for t in ("de", "fr"))
    assert german.lane != french.lane
    assert planner.dialect.encode([german]).request.fields["accept-language"] == "de"


async def test_a_step_keeps_an_option_that_is_not_known_to_pick_the_context():
    v2 = Dataverse(service_root="/svc", part_urls="relative", odata_version=2)
    release = v2.write(2)
    steps = group([v2.write(1), replace(release, target=f"{release.target}?OrderID='7'")])
    with proxied("odata", workload=v2) as (up, proxy):
        assert statuses(await send_all(proxy.url, steps)) == [204, 204]
    (batch,) = up.calls
    assert (batch.target, [part.change_set for part in batch.parts]) == ("/svc/$batch", [0, 0])
    assert batch.parts[1].target.endswith("?OrderID='7'")
