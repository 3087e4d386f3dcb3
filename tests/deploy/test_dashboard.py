"""A real Prometheus scrapes the proxy under a mixed load, and answers the dashboard's queries."""

import asyncio
import json
import math
import re
import time
from urllib.parse import urlencode

import pytest
import yaml

from coalescer.batching.failures import retry
from tests.emulators.bulk_workload import BulkWorkload
from tests.emulators.workloads import Graph
from tests.support.client import Ask, send, send_all
from tests.support.docs import blocks
from tests.support.proxy import Proxy, wait_until

from .tools import DEPLOY, ROOT, attempt, fetch, free_ports, running

DASHBOARD = json.loads((DEPLOY / "grafana/coalescer.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
VARIABLES = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
ALL = {name: VARIABLES[name]["allValue"] for name in ("namespace", "job", "target")}
CHOSEN = {"namespace": "retail", "job": "coalescer", "target": "(graph|spare|users)"}
GRAPH, BULK = Graph(), BulkWorkload()


class Prometheus:
    def __init__(self, port, has_namespace):
        self.has_namespace = has_namespace
        self.url = f"http://127.0.0.1:{port}"

    def ask(self, path, **parameters):
        body = fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}")
        assert body, f"Prometheus refused {parameters}"
        return json.loads(body)["data"]

    def query(self, expression, variables=ALL):
        """Each series' labels and value."""
        result = self.ask("query", query=interpolate(expression, variables))["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]

    def await_scrapes(self):
        """Until the proxy has twice been scraped as it is now."""
        recent = f'timestamp(up{{job="coalescer"}}) > {time.time()}'
        for _ in range(2):
            ((_, scraped),) = wait_until(lambda q=recent: self.query(q), "a scrape", 90)
            recent = f'timestamp(up{{job="coalescer"}}) > {scraped}'


def interpolate(expression, variables):
    for name, value in {**variables, "__rate_interval": "5m", "__range": "5m"}.items():
        expression = expression.replace(f"${name}", value)
    return expression


async def mixed_load(proxy, upstream):
    url, reads = proxy.urls["graph"], [GRAPH.read(number % 30) for number in range(60)]
    await send_all(url, reads)
    await send_all(proxy.urls["spare"], reads)
    await send_all(proxy.urls["users"], [*map(BULK.read, range(10)), BULK.write(time.time())])
    await send(url, Ask("GET", "/v1.0/users/missing", GRAPH.headers("a")))
    upstream.faults.append("envelope_429")
    await send_all(url, reads[:5])
    await send(proxy.url.removesuffix("/graph"), Ask("GET", "/nowhere"))
    for asks in (reads[:5], [GRAPH.write(number) for number in range(5)]):
        upstream.faults.append("reset_after")
        await send_all(url, asks)


@pytest.fixture(scope="module")
def proxy_and_upstream():
    with GRAPH.emulator() as upstream, BULK.emulator() as users:
        window = {"mode": "fixed", "max_wait": "100ms"}
        target = {"dialect": "graph", "upstream": upstream.url, "window": window}
        targets = {name: {**target, "prefix": f"/{name}"} for name in ("graph", "spare")}
        targets["graph"] |= {"rate_limit": "1000/1h", "max_in_flight": 1}
        targets["spare"] |= {"window": {"mode": "observe", "max_wait": "100ms"}}
        targets["users"] = {"dialect": "bulk", "upstream": users.url, "prefix": "/users"}
        targets["users"] |= {"window": window, **BULK.settings}
        with Proxy({"targets": targets}) as proxy:
            yield proxy, upstream


@pytest.fixture(scope="module", params=["kubernetes", "compose"])
def prometheus(request, proxy_and_upstream, tmp_path_factory):
    """Under compose, the series have no namespace label."""
    proxy, upstream = proxy_and_upstream
    folder, (port,) = tmp_path_factory.mktemp("prometheus"), free_ports(1)
    labels = {"namespace": "retail"} if request.param == "kubernetes" else {}
    addresses = {"coalescer": proxy.admin_url.removeprefix("http://"), "other": f"127.0.0.1:{port}"}
    jobs = [
        {"job_name": job, "static_configs": [{"targets": [address], "labels": labels}]}
        for job, address in addresses.items()
    ]
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    options = [
        f"--config.file={folder / 'config.yaml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with running("prometheus", *options, "--log.level=warn"):
        server = Prometheus(port, has_namespace=bool(labels))
        wait_until(lambda: fetch(f"{server.url}/-/ready"), "Prometheus")
        # A series that is born with its first event shows a rate only from the second.
        for _ in range(2):
            server.await_scrapes()
            asyncio.run(mixed_load(proxy, upstream))
        server.await_scrapes()
        yield server


def expression_of(title):
    return PANELS[title]["targets"][0]["expr"]


def test_every_query_returns_data(prometheus):
    for variables in [ALL, CHOSEN] if prometheus.has_namespace else [ALL]:
        for title, panel in PANELS.items():
            for target in panel["targets"]:
                series = prometheus.query(target["expr"], variables)
                assert series, f"{title}: no data for {target['expr']}"
                assert all(math.isfinite(value) for _, value in series), (title, series)
                in_legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
                assert all(in_legend <= labels.keys() for labels, _ in series), (title, series)


def test_the_variables_offer_namespaces_and_real_targets(prometheus):
    def options(name):
        match = re.fullmatch(r"label_values\((.*), (\w+)\)", VARIABLES[name]["query"])
        return prometheus.ask(f"label/{match[2]}/values", **{"match[]": interpolate(match[1], ALL)})

    assert options("namespace") == (["retail"] if prometheus.has_namespace else [])
    assert options("job") == ["coalescer"]
    assert options("target") == ["graph", "spare", "users"]


def test_every_query_obeys_the_variables(prometheus):
    for title, panel in PANELS.items():
        assert panel["datasource"]["uid"] == "${datasource}"
        for target in panel["targets"]:
            assert not prometheus.query(target["expr"], ALL | {"namespace": "absent"}), title
            assert not prometheus.query(target["expr"], ALL | {"job": "other"}), title
            series = prometheus.query(target["expr"], ALL | {"target": "absent"})
            assert all(labels.get("target") == "_unrouted" for labels, _ in series), title


def test_the_saving_agrees_with_the_upstreams_own_count(prometheus, proxy_and_upstream):
    proxy, upstream = proxy_and_upstream
    served = proxy.metric("requests_total") - proxy.metric("requests_total", mode="rejected")
    served -= proxy.metric("requests_total", target="users")
    # Totals in place of increases, which Prometheus extrapolates.
    exact = re.sub(r"increase\((.*?)\[\$__range\]\)", r"\1", expression_of("Calls saved"))
    ((_, saved),) = prometheus.query(exact, ALL | {"target": "graph|spare"})
    assert saved == pytest.approx(1 - len(upstream.calls) / served)


def test_the_manual_s_query(prometheus):
    (query,) = blocks("docs/metrics.md", "promql")
    ((_, saved),) = prometheus.query(query)
    assert 0 < saved < 1


def test_limits_and_forecasts_show_for_the_targets_that_have_them(prometheus):
    def by_target(title):
        return {labels["target"]: value for labels, value in prometheus.query(expression_of(title))}

    used, forecast = by_target("Rate limit in use"), by_target("Forecast saving")
    assert 0 == used["spare"] < used["graph"] < 1
    assert 0 == forecast["graph"] < forecast["spare"] < 1


def test_each_endpoint_has_a_line_of_its_own(prometheus):
    def by_name(title):
        return {labels["name"]: value for labels, value in prometheus.query(expression_of(title))}

    requests, calls = by_name("Requests by endpoint"), by_name("Upstream calls by endpoint")
    assert requests["GET /users/{id}"] > calls["GET /users/{id}"] > 0
    assert requests["POST /users"] == pytest.approx(calls["POST /users"], rel=0.2)  # asked later
    assert [*by_name("Parts per batch, by endpoint")] == ["GET /users/{id}"]


def test_no_panel_covers_another():
    cells = [
        (x, y)
        for place in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for x in range(place["x"], place["x"] + place["w"])
        for y in range(place["y"], place["y"] + place["h"])
    ]
    assert len(cells) == len(set(cells))
    assert len({panel["id"] for panel in DASHBOARD["panels"]}) == len(DASHBOARD["panels"])


def test_unrouted_errors_show_for_any_target(prometheus):
    series = prometheus.query(expression_of("The proxy's own errors"), ALL | {"target": "spare"})
    assert [labels for labels, _ in series] == [{"target": "_unrouted", "reason": "no_route"}]


def test_process_panels_leave_out_other_programs(prometheus):
    for title in ("CPU", "Resident memory"):
        series = prometheus.query(expression_of(title))
        assert [labels["job"] for labels, _ in series] == ["coalescer"]


def test_the_alerts_select_series_that_exist(prometheus):
    (group,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yaml").read_text())["groups"]
    for rule in group["rules"]:
        for selector in re.findall(r"\w+{[^}]*}", rule["expr"]):
            assert prometheus.query(selector), selector
        for choices in re.findall(r'reason=~"([^"]*)"', rule["expr"]):
            for reason in choices.split("|"):
                assert prometheus.query(f'coalescer_errors_total{{reason=~"{reason}"}}'), reason


def test_promtool_passes_the_metrics(proxy_and_upstream):
    proxy, _ = proxy_and_upstream
    done = attempt("promtool", "check", "metrics", input=proxy.admin("/metrics"))
    assert (done.returncode, done.stderr) == (0, "")


def test_each_metric_and_reason_is_documented(proxy_and_upstream):
    proxy, _ = proxy_and_upstream
    page = (ROOT / "docs/metrics.md").read_text()
    names = re.findall(r"# TYPE coalescer_(\w+)", proxy.admin("/metrics"))
    assert set(re.findall(r"`coalescer_(\w+)`", page)) == set(names)
    (resends,) = re.findall(r"`coalescer_resends_total`.*", page)
    assert all(f"`{cause}`" in resends for cause in retry.CAUSES)
