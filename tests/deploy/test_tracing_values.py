"""The chart's `tracing` values."""

from tests.emulators.workloads import Graph
from tests.support.client import send
from tests.support.collector import Collector, caller_id, traced

from .pods import local_values, started_proxy

ENDPOINT = {"endpoint": "http://collector:4318"}


async def test_a_sidecar_exports_under_its_name_and_at_its_ratio(app, tmp_path):
    graph = Graph()
    with graph.emulator() as upstream, Collector() as collector:
        tracing = {"endpoint": collector.url, "serviceName": "shop-proxy", "sampleRatio": 0}
        manifests = app.render(local_values(upstream.url), {"tracing": tracing})
        with started_proxy(manifests, tmp_path):
            for ask in (graph.read(1), traced(graph.read(2), 0)):
                await send(f"http://{manifests.config['listen']}", ask)
    (span,) = collector.spans()
    assert (span.parent, span.resource["service.name"]) == (caller_id(0), "shop-proxy")


def test_it_is_off_by_default_and_for_values_kept_from_an_older_release(gateway):
    for values in ({}, {"tracing": None}):
        manifests = gateway.render(values)
        assert "tracing" not in manifests.config and "env" not in manifests.proxy


def test_the_name_is_the_charts_unless_env_gives_one(gateway):
    own = [{"name": "OTEL_SERVICE_NAME", "value": "mine"}]
    assert gateway.render({"tracing": ENDPOINT, "env": own}).proxy["env"] == own
    variables = gateway.render({"tracing": ENDPOINT | {"sampleRatio": 0.01}}).proxy["env"]
    assert {each["name"]: each["value"] for each in variables} == {
        "OTEL_SERVICE_NAME": "shop-coalescer",
        "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
        "OTEL_TRACES_SAMPLER_ARG": "0.01",
    }
