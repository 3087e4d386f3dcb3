"""The proxy on one of the example configs, and the comparison of its answers with direct ones."""

import json

import pytest
import yaml

from tests.real.launch import ROOT
from tests.support.client import send, send_all
from tests.support.proxy import FIXED_WINDOW, Proxy

# A matrix product may add up in another order when it has more rows.
RELATIVE_TOLERANCE = 1e-9


def example_proxy(name, upstream, window=FIXED_WINDOW, **endpoint_settings):
    """Only the addresses and the window differ from the file in config/."""
    config = yaml.safe_load((ROOT / "config" / f"{name}.yaml").read_text())
    (target,) = config["targets"].values()
    target.update(upstream=upstream.url, window=window)
    if endpoint_settings:
        target["endpoints"][0].update(endpoint_settings)
    return Proxy(config)


async def same_both_ways(server, proxy, asks):
    """Send `asks` through the proxy at once, and check each answer against a direct call's."""
    answers = await send_all(proxy.url, asks)
    for ask, answer in zip(asks, answers, strict=True):
        direct = await send(server.url, ask)
        assert answer.status == direct.status, (ask, answer)
        assert answer.header("content-type") == direct.header("content-type"), (ask, answer)
        assert answer.header("ce-requestid") == direct.header("ce-requestid"), (ask, answer)
        assert answer.header("etag") in (None, direct.header("etag")), (ask, answer)
        if answer.body != direct.body:
            assert answer.status == 200, (ask, answer)
            assert answer.json() == json.loads(direct.body, parse_float=_roughly), (ask, answer)
    return answers


def _roughly(text):
    return pytest.approx(float(text), rel=RELATIVE_TOLERANCE)
