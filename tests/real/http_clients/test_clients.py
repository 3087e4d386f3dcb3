"""Under `coalescer run` each client is batched, and treats other hosts as it does directly."""

import functools
import json

import pytest

from .clients import CLIENTS, JAVA, PHP, PYTHON, OnLoopback, in_java_store, in_php_ini, python
from .scene import COPIES

ITEMS = [f"item-{n}" for n in range(COPIES)]
OTHER_WAYS = {
    "Java with a JKS store": OnLoopback(*JAVA, trust=functools.partial(in_java_store, kind="JKS")),
    "PHP with openssl.cafile": OnLoopback(
        *PHP, trust=functools.partial(in_php_ini, setting="openssl.cafile")
    ),
}


def ids(lines):
    return [json.loads(line)["id"] if line.startswith("{") else line for line in lines]


@pytest.mark.parametrize("name", CLIENTS | OTHER_WAYS)
def test_a_client_with_roots_of_its_own(scene, name):
    client = (CLIENTS | OTHER_WAYS)[name]
    command = scene.copies(client, scene.target(client.host), *scene.other_hosts())
    variables = client.variables | client.trust(scene.roots)
    direct = scene.directly(command, **variables)
    assert ids(direct) == [line for item in ITEMS for line in (item, "other", "failed", "other")]
    assert scene.batch_sizes == [0] * COPIES
    assert scene.under_run(command, **variables) == direct
    assert scene.batch_sizes == [COPIES]


@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_with_no_settings(scene, name):
    """With the system's roots only, it could not call this upstream directly."""
    client = CLIENTS[name]
    command = scene.copies(client, scene.target(client.host), scene.other_hosts()[0])
    got = scene.under_run(command, **client.variables)
    assert ids(got) == [line for item in ITEMS for line in (item, "failed")]
    assert scene.batch_sizes == [COPIES]


@pytest.mark.parametrize(
    "name", ["axios", "aiohttp", "urllib3", "httplib2", "requests", "Java", "Ruby", "LWP", "wget"]
)
def test_an_upstream_with_no_tls(scene, name):
    client = CLIENTS[name]
    command = scene.copies(client, scene.target(client.host, "http"))
    direct = scene.directly(command)
    assert (ids(direct), scene.under_run(command)) == (ITEMS, direct)
    assert scene.batch_sizes == [COPIES]


@pytest.mark.parametrize("name", ["aiohttp", "urllib3", "httplib2", "pycurl", "Java"])
def test_a_target_with_a_name_that_only_the_proxy_knows(scene, name):
    command = scene.copies(CLIENTS[name], scene.target("graph.localhost"))
    assert (ids(scene.under_run(command)), scene.batch_sizes) == (ITEMS, [COPIES])


def test_session_verify_false(scene):
    client = python("session_verify_false", None)
    command = scene.copies(client, scene.target(client.host), *scene.other_hosts())
    direct = scene.directly(command)
    assert "failed" not in direct
    assert (scene.under_run(command), scene.batch_sizes) == (direct, [COPIES])


def test_pip_keeps_the_roots_that_it_is_given(scene):
    scene.target("127.0.0.1")
    index = scene.other_hosts()[0]
    pip = f"{PYTHON} -m pip --isolated --cert {scene.roots} --retries 0 -vv index versions"
    command = "sh", "-c", f"{pip} --index-url {index} a 2>&1 | grep -c -m1 'HTTP/1.1\" 200'"
    variables = {"PIP_CONFIG_FILE": "/dev/null", "PIP_DISABLE_PIP_VERSION_CHECK": 1}
    assert scene.under_run(command, **variables) == scene.directly(command, **variables) == ["1"]


def test_aiohttp_sends_nothing_from_netrc(scene):
    """With `trust_env`, these would clash with the app's own credential."""
    (scene.folder / ".netrc").write_text("default login someone password else\n")
    command = scene.copies(CLIENTS["aiohttp"], scene.target("127.0.0.1", "http"))
    anonymous = (
        "import aiohttp, asyncio, sys\n"
        "async def get():\n"
        "    async with aiohttp.ClientSession() as session, session.get(sys.argv[1]) as answer:\n"
        "        print(answer.request_info.headers.get('Authorization'))\n"
        "asyncio.run(get())"
    )
    assert (ids(scene.under_run(command)), scene.batch_sizes) == (ITEMS, [COPIES])
    alone = PYTHON, "-c", anonymous, f"{scene.up.url}/unbatched"
    assert scene.under_run(alone) == scene.directly(alone) == ["None"]


@pytest.mark.parametrize(
    ("flags", "prefix"), [(["--no-python-hook"], []), ([], ["env", "NO_PROXY=127.0.0.1"])]
)
def test_the_hook_can_be_kept_out(scene, flags, prefix):
    command = [*prefix, *scene.copies(CLIENTS["aiohttp"], scene.target("127.0.0.1", "http"))]
    assert (ids(scene.under_run(command, *flags)), scene.batch_sizes) == (ITEMS, [0] * COPIES)


@pytest.mark.parametrize("name", ["requests", "httpx", "httplib2 with PySocks"])
def test_the_variables_alone_serve_where_the_hook_is_off(scene, name):
    client = CLIENTS[name]
    command = scene.copies(client, scene.target(client.host))
    got = scene.under_run(command, "--no-python-hook", **client.variables)
    assert (ids(got), scene.batch_sizes) == (ITEMS, [COPIES])
