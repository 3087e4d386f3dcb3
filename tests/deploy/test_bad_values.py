"""Values that must be refused, each with a message that names the fault."""

import pytest

from .tools import attempt


def target(**settings):
    return {"config": {"targets": {"graph": settings}}}


def forward(**settings):
    return {"sidecar": {"forward": True}, "config": {"forward": settings}}


def enabled(section, *names):
    return {section: {name: {"enabled": True} for name in names}}


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"replicaCount": 3}, ["replicaCount", "not allowed"]),
        ({"mode": "daemon"}, ["mode", "one of", "sidecar"]),
        ({"ports": {"proxy": 80}}, ["ports", "proxy", "minimum|greater"]),
        ({"ports": {"admin": 8080}}, ["ports.admin: 8080 is a port of the proxy too"]),
        ({"config": {"listen": "0.0.0.0:80"}}, ["config.listen", "use ports.proxy"]),
        ({"config": {"tls": {"cert": "a"}}}, ["config.tls", "use tls.secretName"]),
        ({"config": {"drain": {"timeout": "soon"}}}, ["drain", "timeout", "pattern"]),
        ({"config": {"targets": {"db": {"dialect": "arangodb"}}}}, ["db", "upstream"]),
        (target(dialect="grpah"), ["dialect", "one of", "dataverse"]),
        (target(upstream="graph.microsoft.com"), ["upstream", "https"]),
        (target(listen="0.0.0.0:8081"), ["listen", "integer"]),
        (target(account_key="c2VjcmV0"), ["graph.account_key", "ConfigMap", "secretEnv"]),
        (target(proxy="http://me:word@egress:3128"), ["graph.proxy", "ConfigMap", "secretEnv"]),
        (target(account_key="${KEY:-c2VjcmV0}"), ["graph.account_key", "ConfigMap"]),
        ({"sidecar": {"forward": True}}, ["sidecar.forward: needs mode: sidecar"]),
        (
            {"config": {"rate_limit_store": "redis://:word@redis"}},
            ["rate_limit_store", "ConfigMap"],
        ),
        (target(account_key="${KEY}"), ["add KEY to secretEnv"]),
        ({"secretEnv": {"KEY": {"name": "storage"}}}, ["KEY", "key", "missing|required"]),
        ({"tracing": {"endpoint": "collector:4318"}}, ["tracing", "endpoint", "https"]),
        ({"tracing": {"sampleRatio": 10}}, ["tracing", "sampleRatio", "maximum|less"]),
        ({"terminationGracePeriodSeconds": 30}, ["cut the drain short", "use 35 or more"]),
        ({"gateway": {"autoscaling": {"minReplicas": 20}}}, ["minReplicas: is above"]),
        ({"gateway": {"networkPolicy": {"callers": []}}}, ["callers", "minItems|at least"]),
        (enabled("monitoring", "podMonitor", "serviceMonitor"), ["every request twice"]),
        (enabled("monitoring", "rules"), ["would match no series"]),
        (
            {"monitoring": {"rules": {"enabled": True, "selector": "a", "disabled": ["Typo"]}}},
            ["no alert called Typo"],
        ),
    ],
)
def test_the_gateway_refuses(gateway, values, words):
    message = gateway.refusal(values)
    # Helm 3 and 4 word a schema's errors differently.
    for spellings in words:
        assert any(word in message for word in spellings.split("|")), message


@pytest.mark.parametrize(
    ("values", "kubernetes", "message"),
    [
        ({}, "1.28", "sidecar.native: needs Kubernetes 1.29"),
        (enabled("monitoring", "serviceMonitor"), "1.33", "use monitoring.podMonitor"),
        (enabled("gateway", "autoscaling"), "1.33", "gateway.autoscaling: needs mode: gateway"),
        ({"terminationGracePeriodSeconds": 45}, "1.33", "use 60 or more"),
        ({"sidecar": {"nativ": False}}, "1.33", "nativ"),
        ({"config": {"forward": {"max_tunnels": 5}}}, "1.33", "set sidecar.forward to true"),
        (forward(listen=8081), "1.33", "use ports.forward"),
        (forward(ca_dir="/tmp"), "1.33", "config.forward.ca_dir: the chart sets this"),
        (forward(tunnels=["a"]), "1.33", "tunnels"),
        (forward(tunnel_idle_timeout="5"), "1.33", "a duration with a unit"),
        (forward(proxy="http://me:word@egress:3128"), "1.33", "forward.proxy: a secret"),
        (forward() | target(listen=8081), "1.33", "ports.forward: 8081 is another"),
        (forward() | {"ports": {"forward": 9464}}, "1.33", "ports.forward: 9464 is another"),
        (
            target(upstream="https://graph.microsoft.com")
            | {"sidecar": {"forward": True, "noProxy": [".microsoft.com"]}},
            "1.33",
            ".microsoft.com covers the target graph",
        ),
    ],
)
def test_a_sidecar_refuses(app, values, kubernetes, message):
    assert message in app.refusal(values, kubernetes=kubernetes)


def test_no_values_says_how_to_name_a_target(gateway):
    refusal = attempt("helm", "template", gateway.path).stderr
    advice = refusal.partition("for example ")[2].splitlines()[0].split()
    assert "kind: Deployment" in attempt("helm", "template", gateway.path, *advice).stdout


def test_references_are_not_mistaken_for_secrets(gateway):
    proxy = "http://me:${WORD}@egress:3128"
    values = target(proxy=proxy, exclude=["/$${literal}"])
    manifests = gateway.render(values, {"secretEnv": {"WORD": {"name": "egress", "key": "word"}}})
    assert manifests.config["targets"]["graph"]["proxy"] == proxy
    assert manifests.proxy["env"] == [
        {"name": "WORD", "valueFrom": {"secretKeyRef": {"name": "egress", "key": "word"}}}
    ]
