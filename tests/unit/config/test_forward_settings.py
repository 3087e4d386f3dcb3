from pathlib import Path

import pytest

from coalescer.config.addresses import Address, TunnelRule
from coalescer.config.build import build
from coalescer.config.settings import Forward
from coalescer.errors import ConfigError


def load(forward, target=None, **top):
    targets = {"t": {"dialect": "graph", "upstream": "https://api.example", **(target or {})}}
    return build({"targets": targets, "forward": forward, **top}, Path("/etc/coalescer"))


def test_the_defaults():
    assert load(None).forward is None
    assert load({"ca_dir": "ca"}).forward == Forward(
        Path("/etc/coalescer/ca"), Address("127.0.0.1", 8081), None, 1024, 300, None
    )


@pytest.mark.parametrize("tunnel", [None, [], ["a.example", "*.b.example:*", "[::1]:80"]])
def test_no_list_and_an_empty_one_stay_apart_when_shown_and_read_again(tunnel):
    config = load({"ca_dir": "ca", "tunnel": tunnel})
    assert config.forward.tunnel == (None if tunnel is None else (*map(TunnelRule.parse, tunnel),))
    shown = config.show()["forward"] | {"max_tunnels": "1024"}
    assert load(shown).forward == config.forward


@pytest.mark.parametrize(
    ("rule", "host", "port", "expected"),
    [
        ("Login.Example.com", "login.example.COM.", 443, True),
        ("login.example.com", "login.example.com", 80, False),
        ("example.com", "login.example.com", 443, False),
        ("example.com:*", "example.com", 22, True),
        ("*.example.com", "a.b.example.com", 443, True),
        ("*.example.com", "example.com", 443, False),
        ("*.example.com", "badexample.com", 443, False),
        ("*.example.com", "a.example.com.other.test", 443, False),
        ("*.example.com", "other.test/.example.com", 443, False),
        ("*", "any.test", 443, True),
        ("*", "any.test", 80, False),
        ("[2001:DB8::1]:8443", "2001:db8:0::1", 8443, True),
        ("[2001:db8::1]", "[2001:db8::1]", 443, True),
        ("192.0.2.1", "192.0.2.10", 443, False),
    ],
)
def test_what_a_rule_matches(rule, host, port, expected):
    assert TunnelRule.parse(rule).matches(host, port) is expected


@pytest.mark.parametrize(
    "rule",
    [
        "",
        "https://a.example",
        "a.example/x",
        "a:0",
        "a:65536",
        "::1",
        "[1]",
        "a*.b",
        "*.0.1",
        "443",
    ],
)
def test_a_bad_rule_is_shown_the_form(rule):
    with pytest.raises(ConfigError, match=r"forward\.tunnel\[0\]: expected HOST\[:PORT\]"):
        load({"ca_dir": "ca", "tunnel": [rule]})


@pytest.mark.parametrize(
    ("forward", "target", "expected"),
    [
        ({"ca_dir": None}, {}, "forward.ca_dir: missing; expected a directory"),
        ({"ca_dir": ""}, {}, "forward.ca_dir: expected a directory"),
        ({"listen": "0.0.0.0:8080"}, {}, "forward.listen: 0.0.0.0:8080 is taken by `listen`"),
        ({"listen": "localhost:9464"}, {}, "taken by `admin`"),
        ({}, {"listen": "[::]:8081"}, "taken by `targets.t.listen`"),
        ({}, {"upstream": "http://localhost:8081"}, "t.upstream: is the proxy's own `forward"),
        ({}, {"proxy": "http://localhost:8081"}, "t.proxy: is the proxy's own `forward"),
        ({"proxy": "http://u:p@127.0.0.1:8081"}, {}, "forward.proxy: is the proxy's own"),
        ({"proxy": "socks://u:p@a.example"}, {}, r"forward.proxy: expected http://\S+PORT\.$"),
    ],
)
def test_a_section_that_cannot_work(forward, target, expected):
    with pytest.raises(ConfigError, match=expected):
        load({"ca_dir": "ca", **forward}, target)


def test_free_ports_never_clash_and_the_proxy_password_is_masked():
    forward = {"ca_dir": "ca", "listen": "0", "proxy": "http://u:hunter2@a.example:3128"}
    config = load(forward, listen="0", admin="0")
    assert config.show()["forward"]["proxy"] == "http://***@a.example:3128"
    assert "hunter2" not in repr(config)
