"""Blob Batch's rules for tokens and SAS, against the emulator."""

import pytest
from azure.storage.blob import ContainerClient

from coalescer.messages import Request
from tests.emulators.blob import VERSION, sas
from tests.emulators.credentials import StaticCredential
from tests.emulators.workloads import WORKLOADS, Blob
from tests.support.client import Ask, send_all
from tests.unit.dialects.kit import planner_for

from .harness import (
    in_threads,
    proxied,
    proxied_over_tls,
    send_and_compare,
    statuses,
    was_batched,
    window_of,
    with_headers,
)

BLOB = WORKLOADS["azure-blob"]


def delete(path, signature=None):
    if signature:
        return Ask("DELETE", f"{path}?{signature}", {"x-ms-version": VERSION})
    return Ask("DELETE", path, BLOB.headers("a"))


def test_the_sdk_with_a_token(certificates):
    with proxied_over_tls("azure-blob", certificates) as (up, proxy):
        # On a loopback address the SDK takes the first segment for the account, so give none.
        box = ContainerClient(proxy.url, "box", StaticCredential())
        in_threads(box.delete_blob, [f"spare-{n}" for n in range(20)])
    assert not {("box", f"spare-{n}") for n in range(20)} & set(up.store)
    assert up.batches


@pytest.mark.parametrize("style", ["host", "path"])
async def test_each_credential_takes_its_own_form_of_envelope(style):
    workload = Blob(path_style=style)
    signatures = [None, sas(), sas("box")] * 2
    asks = [delete(f"{workload.root}/box/spare-{n}", s) for n, s in enumerate(signatures)]
    with proxied("azure-blob", window_of(2), workload=workload) as (up, proxy):
        answers = await send_all(proxy.url, asks)
    assert statuses(answers) == [202] * 6
    forms = {(call.path.rstrip("/"), call.query.get("sig", "token")[:16]) for call in up.calls}
    account_sig, container_sig = (s.partition("sig=")[2][:16] for s in signatures[1:3])
    box = f"{workload.root}/box"
    assert forms == {(box, "token"), (workload.root, account_sig), (box, container_sig)}


async def test_containers_operations_and_versions_have_their_own_envelopes():
    older = {"x-ms-version": "2021-08-06"}
    asks = []
    for n in range(2):
        asks += [
            delete(f"/box/spare-{n}"),
            delete(f"/crate/missing-{n}"),
            with_headers(delete(f"/box/spare-{n + 2}"), older),
            BLOB.write(n),
        ]
    with proxied("azure-blob", window_of(2)) as (up, proxy):
        await send_and_compare(up, proxy, BLOB.emulator(), asks)
    assert [len(call.parts) for call in up.calls] == [2] * 4


async def test_leases_conditions_and_snapshots_stay_in_their_part():
    asks = [
        with_headers(delete("/box/leased-1"), {"x-ms-lease-id": "lease"}),
        delete("/box/leased-2"),
        with_headers(delete("/box/spare-1"), {"If-Match": '"stale"'}),
        delete("/box/spare-2?snapshot=2026-01-01"),
        delete("/box/spare-3"),
    ]
    with proxied("azure-blob", window_of(5)) as (up, proxy):
        for name in ("leased-1", "leased-2"):
            up.add_blob("box", name, lease="lease")
        answers = await send_all(proxy.url, asks)
    assert statuses(answers) == [202, 412, 412, 404, 202]
    assert len(up.calls) == 1


async def test_one_parts_query_does_not_reach_the_envelope():
    asks = [delete(f"/box/spare-{n}", f"snapshot={n}&{sas('box')}") for n in range(2)]
    with proxied("azure-blob", window_of(2)) as (up, proxy):
        await send_all(proxy.url, asks)
    (envelope,) = up.calls
    assert "snapshot" not in envelope.query
    assert {part.target for part in envelope.parts} == {ask.target for ask in asks}


@pytest.mark.parametrize("refusal", [{"refuses_batches": True}, {"batch_status": 400}], ids=str)
async def test_a_refusal_of_the_whole_batch_is_nobodys_answer(refusal):
    asks = [BLOB.write(n) for n in range(3)]
    with proxied("azure-blob", window_of(3)) as (up, proxy):
        vars(up).update(refusal)
        answers = await send_all(proxy.url, asks)
    assert all(map(BLOB.is_answer_to, asks, answers))
    assert not any(map(was_batched, answers))
    assert [BLOB.times_ran(up, n) for n in range(3)] == [1, 1, 1]


@pytest.mark.parametrize(
    ("one", "same", "other"),
    [
        (("", "SharedKey a1:x"), ("", "SharedKey a1:y"), ("", "SharedKey a2:x")),
        (("?sig=a%2B", ""), ("?snapshot=1&sig=a%2b", ""), ("?sig=b", "")),
        (("", "Bearer a"), ("?sig=b", "Bearer a"), ("", "Bearer b")),
    ],
)
def test_a_rate_limit_is_kept_per_account_signature_or_token(one, same, other):
    def credential(query, authorization):
        headers = [("Authorization", authorization)] if authorization else []
        return planner_for("azure-blob").dialect.credential_of(
            Request("GET", f"/a/b{query}", headers)
        )

    assert credential(*one) == credential(*same) != credential(*other)
