"""NTLM and Negotiate sign in a connection, so such a connection serves one caller alone."""

import pytest

from tests.support.client import Ask, connect, encode, read_answer, send, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import until

PATH = "/api/data/v9.2/accounts"


def windows_script(scheme):
    """As IIS does: a challenge holds for its connection only, and so does the sign-in."""
    challenged, users = set(), {}

    def script(request):
        connection, given = request.connection, (request.header("authorization") or b"").split()
        if given[1:] == [b"hello"]:
            challenged.add(connection)
            return reply(401, {"WWW-Authenticate": f"{scheme} challenge"}, b"Go on.")
        if given and (connection in challenged or scheme == "Negotiate"):
            users[connection] = given[1]
        if connection not in users:
            return reply(401, {"WWW-Authenticate": scheme}, b"Who are you?")
        return reply(201, body=users[connection])

    return script


async def converse(stream, *authorizations, method="POST"):
    reader, writer = stream
    answers = []
    for authorization in authorizations:
        headers = {"Authorization": authorization} if authorization else {}
        writer.write(
            encode(Ask(method, PATH, headers, {"name": "a"} if method == "POST" else None), "proxy")
        )
        answers.append(await read_answer(reader))
    return answers


@pytest.mark.parametrize(
    ("scheme", "legs"), [("NTLM", ["hello"]), ("ntlm", ["hello"]), ("Negotiate", [])]
)
async def test_nobody_inherits_a_sign_in(scheme, legs):
    def sign_in(user):
        return [None, *(f"{scheme} {leg}" for leg in [*legs, user]), None]

    with (
        Origin(windows_script(scheme)) as origin,
        Proxy.to("dataverse", origin.url, window=FIXED_WINDOW, idle_timeout="50ms") as proxy,
    ):
        first, second = await connect(proxy.url), await connect(proxy.url)
        one = await converse(first, *sign_in("user1"))
        strangers = await send_all(proxy.url, [Ask("POST", PATH, {}, {"n": n}) for n in range(3)])
        strangers.append(await send(proxy.url, Ask("GET", "/not-batched")))
        two = await converse(second, *sign_in("user2"))
        (again,) = await converse(first, None)
        closed = origin.closed_connections
        own = origin.requests[-1].connection
        first[1].close()
        await until(lambda: origin.closed_connections > closed, "its upstream connection to close")
        await until(lambda: own.fileno() < 0, "that one to be user1's")
        assert (await converse(second, None))[0].body == b"user2"
        assert not proxy.events("no_credential")
    assert {answer.status for answer in strangers} == {401}
    for answers, user in ((one, b"user1"), (two, b"user2")):
        assert [answer.status for answer in answers] == [401] * (1 + len(legs)) + [201, 201]
        assert [answer.body for answer in answers[-2:]] == [user] * 2
        assert {answer.how for answer in answers[1:]} == {"direct; reason=connection_auth"}
    assert again.body == b"user1"


@pytest.mark.parametrize(
    "headers",
    [
        [("Authorization", "Bearer a"), ("Authorization", "Negotiate user1")],
        [("Authorization", "Negotiate user1"), ("Coalescer-Bypass", "1")],
        [("Authorization", "Negotiate user1"), ("Transfer-Encoding", "chunked")],
    ],
)
async def test_no_other_rule_lets_a_sign_in_onto_a_shared_connection(headers):
    body = b"0\r\n\r\n" if headers[1][1] == "chunked" else None
    with Origin() as origin, Proxy.to("dataverse", origin.url) as proxy:
        signed = await send(proxy.url, Ask("POST", "/elsewhere", headers, body))
        await send(proxy.url, Ask("GET", "/elsewhere"))
    assert signed.how == "direct; reason=connection_auth"
    assert origin.requests[0].connection is not origin.requests[1].connection


async def test_a_handshake_that_meets_a_closed_connection_goes_on_and_keeps_the_new_one():
    def script(request):
        return None if len(origin.requests) == 3 else as_windows(request)

    as_windows = windows_script("NTLM")
    with Origin(script) as origin, Proxy.to("dataverse", origin.url) as proxy:
        stream = await connect(proxy.url)
        answers = await converse(stream, *["NTLM hello", "NTLM ann"] * 2, method="GET")
        stream[1].close()
    assert [answer.status for answer in answers] == [401, 201, 401, 201]
