"""What users stored with each release still opens. The folders beside this file are frozen.

Each `checked.yaml` is what that commit's `check` printed, less the path of `ca_dir`. 7b63545's
directory is what its `serve` wrote on a machine with no other roots. Its key can vouch only for two
names under .localhost.
"""

import shutil
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config import file
from tests.support.client import Ask, send
from tests.support.forwarding import ask_through, server_tls, strict_trust
from tests.support.origin import Origin
from tests.support.proxy import Proxy
from tests.support.redis import Redis

HERE = Path(__file__).parent


def contains(actual, wanted):
    if isinstance(wanted, dict):
        return all(contains(actual[key], value) for key, value in wanted.items())
    if isinstance(wanted, list) and len(actual) == len(wanted):
        return all(map(contains, actual, wanted))
    return actual == wanted or str(actual).endswith(f"/{wanted}") or actual == "***"


def test_a_config_of_b33390f_means_the_same():
    frozen = HERE / "b33390f/config.yaml"
    assert contains(file.read(frozen).show(), yaml.safe_load(frozen.read_text()))


def test_a_config_of_7b63545_means_the_same_and_its_endpoints_with_no_key_are_warned_of():
    checked = CliRunner().invoke(main, ["check", str(HERE / "7b63545/config.yaml")])
    assert checked.exit_code == 0
    before = yaml.safe_load((HERE / "7b63545/checked.yaml").read_text())
    assert contains(yaml.safe_load(checked.stdout), before)
    warned = [line.split(": ")[2] for line in checked.stderr.splitlines()]
    assert warned == [f"targets.own.endpoints[{n}].key" for n in (1, 2)]


def test_a_config_of_15e2f9a_means_the_same():
    checked = CliRunner().invoke(main, ["check", str(HERE / "15e2f9a/config.yaml")])
    assert checked.exit_code == 0
    before = yaml.safe_load((HERE / "15e2f9a/checked.yaml").read_text())
    assert contains(yaml.safe_load(checked.stdout), before)


@pytest.mark.slow
async def test_a_count_that_15e2f9a_left_in_redis_is_kept_and_added_to():
    frozen = yaml.safe_load((HERE / "15e2f9a/redis.yaml").read_text())
    ask = Ask("GET", "/v1.0/me", {"Authorization": "Bearer a"})
    with Redis() as store, Origin() as origin:
        client = store.client()
        since = client.time()[0] * 1000 - frozen["stored_at"]
        client.zadd(frozen["key"], {name: at + since for name, at in frozen["entries"].items()})
        settings = {"top": {"rate_limit_store": store.url}, "rate_limit": "3/1h"}
        with Proxy.to("graph", "http://graph.localhost", proxy=origin.url, **settings) as proxy:
            assert [(await send(proxy.url, ask)).status for _ in range(2)] == [200, 429]
        assert client.zcount(frozen["key"], frozen["stored_at"] + since - 1000, "+inf") == 3


async def test_an_app_that_trusts_an_authority_of_7b63545_goes_on_working(authority, tmp_path):
    frozen = HERE / "7b63545/ca_dir"
    ca_dir = shutil.copytree(frozen, tmp_path / "ca_dir")
    authority.cert_pem.write_to_path(ca_file := tmp_path / "upstream.pem")
    hosts = "shop.localhost", "crm.localhost"
    with Origin(tls=server_tls(authority, *hosts)) as origin:
        common = {"dialect": "graph", "ca_file": str(ca_file)}
        targets = {h[:3]: {**common, "upstream": f"https://{h}:{origin.port}"} for h in hosts}
        forward = {"listen": "127.0.0.1:0", "ca_dir": str(ca_dir)}
        with Proxy({"forward": forward, "targets": targets}) as proxy:
            for roots in ("public/ca.pem", "public/bundle.pem"):
                to, trust = f"shop.localhost:{origin.port}", strict_trust(frozen / roots)
                assert (
                    await ask_through(proxy.forward_url, to, Ask("GET", "/"), trust)
                ).status == 200
            assert not proxy.events("authority_reissued")
    for name in ("ca-key.pem", "ca.pem", "public/ca.pem"):
        assert (ca_dir / name).read_bytes() == (frozen / name).read_bytes()
