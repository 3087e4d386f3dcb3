"""azure-storage-blob through the proxy, against Azurite."""

import asyncio
import time
from contextlib import contextmanager
from email.utils import formatdate

import pytest
from azure.core.credentials import AzureNamedKeyCredential
from azure.core.exceptions import HttpResponseError
from azure.storage.blob import ContainerClient, generate_container_sas

from tests.emulators.listener import Listener
from tests.emulators.messages import Reply
from tests.emulators.workloads import AWKWARD_NAMES
from tests.support.client import Ask, send, send_all
from tests.support.proxy import Proxy

from .blobs import ACCOUNT, ACCOUNT_SAS, EXPIRY, KEY, SHARED_KEY, blob_names, make_container, tiers
from .harness import in_threads, window_of

pytestmark = pytest.mark.slow

CREDENTIALS = {
    "shared-key": lambda container: SHARED_KEY,
    "account-sas": lambda container: ACCOUNT_SAS,
    "container-sas": lambda container: generate_container_sas(
        ACCOUNT, container, KEY, permission="rwdl", expiry=EXPIRY
    ),
}
# Azurite stores a backslash as a slash, with or without the proxy.
ODD_NAMES = [name.replace("\\", "") for name in AWKWARD_NAMES]
WINDOW = {"mode": "fixed", "max_wait": "100ms"}


def tidy(container, names):
    """Delete a third of the blobs and re-tier the rest, one ordinary call each."""

    def work(n):
        blob = container.get_blob_client(names[n])
        if n % 3:
            blob.set_standard_blob_tier(["Cool", "Archive"][n % 3 - 1])
        else:
            blob.delete_blob()

    in_threads(work, range(len(names)), threads=60)


def tidied(names):
    return {name: ["Cool", "Archive"][n % 3 - 1] for n, name in enumerate(names) if n % 3}


@contextmanager
def blob_proxy(port, style="path", **settings):
    """The proxy, and the account URL that a client should use with it."""
    host = "127.0.0.1" if style == "path" else f"{ACCOUNT}.blob.localhost"
    settings = {"account": ACCOUNT, "account_key": KEY, "window": WINDOW, **settings}
    with Proxy.to("azure-blob", f"http://{host}:{port}", **settings) as proxy:
        yield proxy, f"{proxy.url}/{ACCOUNT}" if style == "path" else proxy.url


@pytest.fixture
def tap(azurite):
    """A relay to Azurite whose `calls` hold the bytes that the proxy sent."""

    async def relay(call):
        tap.calls.append(call)
        answer = await send(
            azurite.url, Ask(call.method, call.target, call.headers.pairs, call.body)
        )
        framing = ("date", "content-length", "transfer-encoding", "connection")
        return Reply(
            answer.status, {k: v for k, v in answer.headers if k not in framing}, answer.body
        )

    errors = []
    tap = Listener(relay, errors.append, tls=None)
    tap.calls = []
    tap.start()
    yield tap
    tap.stop()
    assert not errors


def test_the_expected_end_state_is_that_of_direct_calls(azurite):
    names = [*blob_names(9), *ODD_NAMES]
    container = make_container(azurite, names)
    tidy(container, names)
    assert tiers(container) == tidied(names)


@pytest.mark.parametrize("kind", CREDENTIALS)
def test_600_blobs(azurite, kind):
    names = blob_names(600)
    direct = make_container(azurite, names)
    name = direct.container_name
    with blob_proxy(azurite.port) as (proxy, url):
        tidy(ContainerClient(url, name, CREDENTIALS[kind](name), retry_total=0), names)
        assert proxy.metric("requests_total", mode="batched") > 500
        assert proxy.metric("upstream_duration_seconds_count") < 300
    assert tiers(direct) == tidied(names)


@pytest.mark.parametrize("style", ["host", "path"])
@pytest.mark.parametrize("kind", CREDENTIALS)
def test_both_path_styles_with_awkward_names(azurite, tap, kind, style):
    names = [f"dir/{name}/{n}" for name in ODD_NAMES for n in range(3)]
    direct = make_container(azurite, names)
    name = direct.container_name
    with blob_proxy(tap.port, style) as (proxy, url):
        tidy(ContainerClient(url, name, CREDENTIALS[kind](name), retry_total=0), names)
        assert proxy.metric("requests_total", mode="batched") > len(names) / 2
    assert tiers(direct) == tidied(names)
    # Azurite would accept the header in a part, where Azure is reported to refuse it.
    for envelope in (call for call in tap.calls if call.method == "POST"):
        assert "x-ms-version" in envelope.headers
        assert b"x-ms-version" not in envelope.body.lower()


def test_a_wrong_key_deletes_nothing_beside_callers_with_the_right_one(azurite):
    names = blob_names(40)
    direct = make_container(azurite, names[:-2])
    wrong_key = AzureNamedKeyCredential(ACCOUNT, "d3Jvbmc=")

    def delete(n):
        try:
            clients[n % 2].delete_blob(names[n])
        except HttpResponseError as error:
            return error.status_code, error.error_code
        return None

    with blob_proxy(azurite.port) as (proxy, url):
        clients = [ContainerClient(url, direct.container_name, c) for c in (SHARED_KEY, wrong_key)]
        outcomes = in_threads(delete, range(40), threads=40)
        assert 0 < proxy.metric("requests_total", mode="batched") <= 20
    assert outcomes[::2] == [None] * 19 + [(404, "BlobNotFound")]
    assert {status for status, _ in outcomes[1::2]} == {403}
    assert set(tiers(direct)) == set(names[1:-2:2])


def test_a_signature_is_good_only_for_the_request_that_was_signed(azurite, tap):
    direct = make_container(azurite, ["signed", "other-1", "other-2"])
    signer = ContainerClient(f"{tap.url}/{ACCOUNT}", direct.container_name, SHARED_KEY)
    signer.delete_blob("signed")
    (signed,) = tap.calls
    headers = {name: value for name, value in signed.headers.items() if name != "host"}
    asks = [Ask("DELETE", signed.target.replace("signed", f"other-{n}"), headers) for n in (1, 2)]
    with blob_proxy(azurite.port) as (proxy, _):
        answers = asyncio.run(send_all(proxy.url, asks))
    assert [answer.status for answer in answers] == [403, 403]
    assert set(tiers(direct)) == {"other-1", "other-2"}


def test_a_part_keeps_its_callers_date(azurite, tap):
    names = blob_names(6)
    direct = make_container(azurite, names)
    dates = [formatdate(time.time() - 60 * (n + 1), usegmt=True) for n in range(6)]

    def delete(n):
        def backdate(request):
            request.http_request.headers["x-ms-date"] = dates[n]

        container.delete_blob(names[n], raw_request_hook=backdate)

    with blob_proxy(tap.port, window=window_of(6)) as (_, url):
        container = ContainerClient(url, direct.container_name, SHARED_KEY)
        in_threads(delete, range(6))
    (envelope,) = tap.calls
    assert all(f"x-ms-date: {date}".encode() in envelope.body for date in dates)
    assert tiers(direct) == {}


def test_without_the_key_shared_key_callers_go_direct(azurite):
    names = blob_names(9)
    direct = make_container(azurite, names)
    with Proxy.to("azure-blob", azurite.url, window=WINDOW) as proxy:
        tidy(ContainerClient(f"{proxy.url}/{ACCOUNT}", direct.container_name, SHARED_KEY), names)
        assert proxy.metric("requests_total", mode="direct") == len(names)
    assert tiers(direct) == tidied(names)


# Azurite fetches a source that has a SAS, and could not resolve a host-style name to do so.
@pytest.mark.parametrize(
    ("kind", "style"), [("shared-key", "host"), ("shared-key", "path"), ("account-sas", "path")]
)
def test_a_copy_may_name_its_source_by_the_proxys_url(azurite, kind, style):
    direct = make_container(azurite, [])
    direct.upload_blob("a source", b"content")
    name = direct.container_name
    with blob_proxy(azurite.port, style) as (_, url):
        container = ContainerClient(url, name, CREDENTIALS[kind](name), retry_total=0)
        source = container.get_blob_client("a source").url
        # These names sort differently by the service's collation than by their bytes.
        metadata = {"a_b": "1", "a1": "2"}
        container.get_blob_client("copy").start_copy_from_url(source, metadata=metadata)
        container.get_blob_client("now").start_copy_from_url(source, requires_sync=True)
    assert [direct.download_blob(blob).readall() for blob in ("copy", "now")] == [b"content"] * 2
    assert direct.get_blob_client("copy").get_blob_properties().metadata == metadata


def test_a_copy_that_was_signed_with_another_key_is_not_signed_again(azurite):
    direct = make_container(azurite, ["source"])
    wrong_key = AzureNamedKeyCredential(ACCOUNT, "d3Jvbmc=")
    with blob_proxy(azurite.port) as (_, url):
        container = ContainerClient(url, direct.container_name, wrong_key, retry_total=0)
        with pytest.raises(HttpResponseError) as refused:
            container.get_blob_client("copy").start_copy_from_url(f"{container.url}/source")
    assert refused.value.status_code == 403
    assert list(tiers(direct)) == ["source"]


def test_a_key_that_the_service_refuses_is_named_in_the_log(azurite):
    def delete(name):
        with pytest.raises(HttpResponseError) as refused:
            container.delete_blob(name)
        return refused.value.status_code

    names, old_key = blob_names(2), "d3Jvbmc="
    direct = make_container(azurite, names)
    with blob_proxy(azurite.port, account_key=old_key, window=window_of(2)) as (proxy, url):
        credential = AzureNamedKeyCredential(ACCOUNT, old_key)
        container = ContainerClient(url, direct.container_name, credential, retry_total=0)
        assert in_threads(delete, names) == [403, 403]
        (event,) = proxy.events("batching_suspended")
    assert f"/{ACCOUNT}/{direct.container_name} " in event["detail"]
    assert "`account_key`" in event["detail"]
