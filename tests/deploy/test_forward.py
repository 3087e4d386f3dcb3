"""A sidecar's forward port: what the app is given, and what it must not be."""

import json
import shutil
import sys

import pytest
import trustme

from tests.emulators.workloads import Graph
from tests.support.forwarding import environment, run_command, server_tls
from tests.support.proxy import FIXED_WINDOW

from .charts import Chart
from .pods import LocalContainer, local_values, pod_environment, started_proxy
from .tools import run

ON = {"sidecar": {"forward": True}}
GRAPH = Graph()
# Each reads its arguments' URLs at once, and prints the bodies. None knows of a proxy.
CLIENTS = {
    "requests": [
        sys.executable,
        "-c",
        "import concurrent.futures, requests, sys\n"
        "get = lambda url: requests.get(url, headers={'Authorization': 'Bearer a'}).text\n"
        "print(*concurrent.futures.ThreadPoolExecutor(9).map(get, sys.argv[1:]))",
    ],
    "node": [
        "node",
        "-e",
        "for (const url of process.argv.slice(1))"
        "fetch(url, {headers: {Authorization: 'Bearer a'}}).then(r => r.text()).then(console.log)",
    ],
    "curl": ["curl", "-sS", "--parallel", "--parallel-immediate", "-HAuthorization: Bearer a"],
}


def variables(container):
    return {variable["name"]: variable["value"] for variable in container["env"]}


def upstream_at(url):
    return {"config": {"targets": {"graph": {"upstream": url}}}}


@pytest.fixture
def service(tmp_path):
    """An HTTPS upstream under a private authority, and values whose sidecar trusts that."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(roots := tmp_path / "roots.pem")
    with GRAPH.emulator(tls=server_tls(authority, "graph.localhost", "127.0.0.1")) as upstream:
        url = f"https://graph.localhost:{upstream.url.rpartition(':')[2]}"
        trust = {"env": [{"name": "SSL_CERT_FILE", "value": str(roots)}]}
        yield upstream, url, local_values(url, window=FIXED_WINDOW) | trust | ON


def assert_reads_work(client, url, local):
    urls = [f"{url}/v1.0/users/item-{number}" for number in range(8)]
    output = run(*CLIENTS[client], *urls, env=pod_environment(local), timeout=120)
    assert all(f'"item-{number}"' in output for number in range(8)), output


def test_unchanged_clients_are_batched_and_never_see_the_key(app, service, tmp_path):
    upstream, url, values = service
    manifests = app.render(values)
    with started_proxy(manifests, tmp_path) as (_, sidecar):
        local = LocalContainer(manifests, manifests.containers[-1], tmp_path)
        for client in CLIENTS:
            before = len(upstream.batches)
            assert_reads_work(client, url, local)
            assert len(upstream.batches) > before, client
    assert "PRIVATE KEY" in (sidecar.mounts["/var/lib/coalescer"] / "ca-key.pem").read_text()
    seen = {
        path.name: path.read_bytes() for each in local.mounts.values() for path in each.iterdir()
    }
    assert seen.keys() == {"ca.pem", "bundle.pem", "truststore.jks", "wgetrc", "php.ini"}
    assert not any(b"PRIVATE KEY" in content for content in seen.values())
    # Two of those files name the bundle by the sidecar's path.
    assert local.mounts["/var/lib/coalescer/public"] == sidecar.mounts["/var/lib/coalescer/public"]
    assert all(mount["readOnly"] for mount in manifests.containers[-1]["volumeMounts"])


def test_a_restarted_sidecar_keeps_its_authority(app, service, tmp_path):
    _, url, values = service
    manifests = app.render(values)
    with started_proxy(manifests, tmp_path) as (proxy, _):
        local = LocalContainer(manifests, manifests.containers[-1], tmp_path)
        # An app reads its bundle once, at its own start.
        loaded = shutil.copy(local.environment["REQUESTS_CA_BUNDLE"], tmp_path / "loaded.pem")
        local.environment["REQUESTS_CA_BUNDLE"] = loaded
        proxy.kill()
    with started_proxy(manifests, tmp_path):
        assert_reads_work("requests", url, local)


def test_another_host_is_tunnelled_and_trusted_by_the_sidecars_roots(app, service, tmp_path):
    upstream, _, values = service
    manifests = app.render(values)
    with started_proxy(manifests, tmp_path):
        local = LocalContainer(manifests, manifests.containers[-1], tmp_path)
        local.environment |= {"NO_PROXY": "", "no_proxy": ""}  # the only other host is loopback
        assert_reads_work("requests", upstream.url, local)
    assert not upstream.batches


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_the_app_gets_every_variable_that_coalescer_run_sets(app, scheme):
    url, before = f"{scheme}://graph.localhost:1", environment()
    before.pop("HTTPLIB2_CA_CERTS", None)
    report = [sys.executable, "-c", "import json, os; print(json.dumps([*os.environ]))"]
    command = run_command("--dialect", "graph", "--upstream", url, "--", *report)
    added = {*json.loads(run(*command, env=before))} - {*json.loads(run(*report, env=before))}
    given = variables(app.render(ON, upstream_at(url)).containers[-1])
    assert given.keys() - {"GRAPH_URL", "SIMULATE_AT"} == added - {"PYTHONPATH"}


@pytest.mark.parametrize(
    ("url", "left_out"),
    [
        ("https://graph.microsoft.com", set()),
        ("https://notlocalhost/svc", set()),
        ("http://users.shop.svc:8000/api", {".svc"}),
        ("http://Users.shop.svc.Cluster.Local.", {".cluster.local"}),
        ("http://[::1]:9000", {"::1"}),
        ("https://graph.localhost", {"localhost"}),
        ("${URL:-https://graph.microsoft.com}", {".svc", ".cluster.local"}),
        ("${URL:-http://localhost:9000}", {".svc", ".cluster.local", "localhost"}),
        ("https://${ORG:-a}.crm.dynamics.com/${ROOT:-api}", set()),
        ("http://${NAME:-a}.svc:80", {".svc"}),
    ],
)
def test_no_proxy_has_the_clusters_own_hosts_but_no_target(app, url, left_out):
    usual = {"localhost", "127.0.0.1", "::1", ".svc", ".cluster.local", "169.254.169.254"}
    given = variables(app.render("forward", upstream_at(url)).containers[-1])
    expected = usual - left_out | {"$(KUBERNETES_SERVICE_HOST)", ".corp.example"}
    expected |= {"kubernetes.default.svc", "kubernetes.default.svc.cluster.local"}
    assert {*given["NO_PROXY"].split(",")} == {*given["no_proxy"].split(",")} == expected


def test_an_entry_that_covers_a_target_is_refused_with_its_port_too(app):
    listed = {"sidecar": {"noProxy": ["graph.microsoft.com:443"]}}
    assert "covers the target" in app.refusal(
        ON, upstream_at("https://graph.microsoft.com"), listed
    )


def test_a_running_app_never_gets_a_config_with_hosts_that_its_bundle_lacks(app):
    def mounted(url):
        manifests = app.render(ON, upstream_at(url))
        volumes = {volume["name"]: volume for volume in manifests.pod["volumes"]}
        name = volumes["coalescer-config"]["configMap"]["name"]
        assert f"\n  name: {name}\n" in manifests.text
        return name

    assert mounted("https://a.example") == mounted("https://a.example/v2")
    assert mounted("https://a.example") != mounted("https://b.example")


def test_the_include_keeps_what_is_the_apps_own(app, tmp_path):
    chart = Chart(shutil.copytree(app.path, tmp_path / "chart"), is_parent=True)

    def include(argument):
        text = f'kind: Container\n{{{{ include "coalescer.app" {argument} }}}}'
        (chart.path / "templates/container.yaml").write_text(text)

    include(".Subcharts.coalescer")
    assert "HTTPS_PROXY" in variables(chart.render(ON).one("Container"))
    assert chart.render().one("Container") == {"kind": "Container", "env": [], "volumeMounts": []}
    include('(dict "proxy" .Subcharts.coalescer "volumeMounts" (list (dict "name" "data")))')
    mounts = chart.render(ON).one("Container")["volumeMounts"]
    assert [mount["name"] for mount in mounts] == ["data", "coalescer-trust", "coalescer-trust"]
    include('(dict "proxy" .Subcharts.coalescer "env" (list (dict "name" "NO_PROXY")))')
    assert "the app's NO_PROXY, which the app sets too" in chart.refusal(ON)


def with_own(app, tmp_path, env, *values):
    """The `env` of an app that passes its own to the template."""
    chart = Chart(shutil.copytree(app.path, tmp_path / "chart"), is_parent=True)
    own = f"(fromJsonArray {json.dumps(json.dumps(env))})"
    include = f'include "coalescer.app" (dict "proxy" .Subcharts.coalescer "env" {own})'
    (chart.path / "templates/container.yaml").write_text(f"kind: Container\n{{{{ {include} }}}}")
    return chart.render(ON, *values).one("Container")["env"]


@pytest.mark.parametrize(
    ("name", "own", "expected"),
    [
        ("JAVA_TOOL_OPTIONS", "-Xmx1g", "{ours} -Xmx1g"),
        ("JAVA_TOOL_OPTIONS", "-Djavax.net.ssl.trustStore=/own", "-Djavax.net.ssl.trustStore=/own"),
        ("JAVA_TOOL_OPTIONS", "-Dhttps.proxyHost=own", "-Dhttps.proxyHost=own"),
        ("PHP_INI_SCAN_DIR", "/own", "/own:/etc/coalescer-trust"),
        ("WGETRC", "/own", "/own"),
    ],
)
def test_an_apps_own_value_stays_in_force(app, tmp_path, name, own, expected):
    ours = variables(app.render(ON).containers[-1])[name]
    env = with_own(app, tmp_path, [{"name": name, "value": own}])
    assert [each["value"] for each in env if each["name"] == name] == [expected.format(ours=ours)]


def test_a_variable_from_elsewhere_is_left_alone(app, tmp_path):
    secret = {"secretKeyRef": {"name": "a", "key": "b"}}
    own = [{"name": name, "valueFrom": secret} for name in ("JAVA_TOOL_OPTIONS", "HTTP_PROXY")]
    skip = {"sidecar": {"skipVariables": ["WGETRC"]}}
    env = with_own(app, tmp_path, own, skip, upstream_at("https://a.example"))
    names = ("JAVA_TOOL_OPTIONS", "HTTP_PROXY", "http_proxy", "WGETRC")
    assert [each for each in env if each["name"] in names] == own


@pytest.mark.parametrize("forward", [{"tunnel": []}, {"proxy": "http://out.example:3128"}])
def test_plain_http_is_not_taken_where_it_would_lose_its_route(app, forward):
    values = ON, upstream_at("https://a.example"), {"config": {"forward": forward}}
    given = variables(app.render(*values).containers[-1])
    assert "http_proxy" not in given and "-Dhttp.proxyHost" not in given["JAVA_TOOL_OPTIONS"]


def test_java_is_told_the_hosts_of_no_proxy(app):
    listed = {"sidecar": {"noProxy": ["corp.example", "10.0.0.0/8"]}}
    given = variables(app.render(ON, upstream_at("http://a.shop.svc"), listed).containers[-1])
    patterns = {*given["JAVA_TOOL_OPTIONS"].partition("nonProxyHosts=")[2].split("|")}
    assert patterns >= {"*.cluster.local", "corp.example", "*.corp.example", "169.254.169.254"}
    assert patterns & {"*.svc", "10.0.0.0/8", "$(KUBERNETES_SERVICE_HOST)"} == {
        "$(KUBERNETES_SERVICE_HOST)"
    }


def test_values_from_before_the_forward_port_still_render(app):
    """As `helm upgrade --reuse-values` gives them: with none of the newer defaults."""
    older = {"ports": {"forward": None}, "sidecar": {"forward": None, "noProxy": None}}
    older["sidecar"]["skipVariables"] = None
    assert app.render(older).text == app.render().text
    assert app.render(older, ON).text == app.render(ON).text
