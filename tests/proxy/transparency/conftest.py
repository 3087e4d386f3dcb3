import pytest

from tests.proxy.transparency.site import SHORT_DEFAULTS, Site
from tests.support.proxy import wait_until


@pytest.fixture(scope="package")
def shared_site(authority, tmp_path_factory):
    with Site(authority, tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.fixture(scope="package")
def shared_hasty_site(authority, tmp_path_factory):
    options = {
        "top": {"limits": {"client_timeout": "600ms"}},
        "target": {"max_in_flight": 1},
        "command": ("-c", SHORT_DEFAULTS),
    }
    with Site(authority, tmp_path_factory.mktemp("hasty"), **options) as site:
        yield site


def left_at_rest(site):
    yield site
    site.backend = None
    gauges = ("connections", "open_tunnels", "in_flight")
    wait_until(lambda: not any(map(site.proxy.metric, gauges)), "all to be closed")


@pytest.fixture
def site(shared_site):
    yield from left_at_rest(shared_site)


@pytest.fixture
def hasty_site(shared_hasty_site):
    """Its default timeouts are half a second, and each target has one slot."""
    yield from left_at_rest(shared_hasty_site)
