import pytest

from coalescer.wire.jwt import claimed_user
from tests.support.tokens import jwt


def test_a_renewed_token_is_the_same_user_and_each_claim_tells_users_apart():
    assert claimed_user(jwt(exp=1)) == claimed_user(jwt("other", exp=2).replace("Bearer", "bearer"))
    tokens = [jwt(), jwt(iss="x"), jwt(tid="x"), jwt(sub="x"), jwt(sub=7)]
    assert len({*map(claimed_user, tokens)} - {None}) == 5


@pytest.mark.parametrize(
    "header",
    ["", "Basic YTpi", "Bearer opaque", "Bearer a.b.c", "Bearer e30.e30.x", "Bearer e30._w.x"]
    + [jwt(sub=subject) for subject in ("", None, ["a"], "\ud800")],
)
def test_anything_else_names_nobody(header):
    assert claimed_user(header) is None
