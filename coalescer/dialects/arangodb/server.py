"""What holds for ArangoDB whichever of its batch protocols is used."""

import re
from dataclasses import dataclass
from typing import Annotated

from coalescer.dialects.common import rules
from coalescer.dialects.parts import Direct, HeaderClass, Reason
from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Request, Response
from coalescer.schema import values
from coalescer.wire.dates import WAIT_HEADERS

# A follower names the leader in this header, and leaves it empty during an election.
_LEADER = "x-arango-endpoint"
REFUSAL_HEADERS = WAIT_HEADERS | {_LEADER}
# The lane's own mistake, and no sign that the batch endpoint is missing.
NO_SUCH_PLACE = Verdict(Outcome.NOT_RUN)

_NAMES_THE_DRIVER = frozenset({"x-arango-driver", "x-arango-version", "charset"})
_ERROR_NUMBER = re.compile(rb'"errorNum"\s*:\s*([0-9]{1,9})\b')
_NO_SUCH_DATABASE = 1228
_NOT_THE_LEADER = (1495, 1496)


@dataclass(frozen=True)
class ArangoOptions:
    batch_api: Annotated[str, values.choice("multipart", "arrays")] = "multipart"


def database_pattern(base_path: str) -> str:
    """Matches a path up to `/_api/`. The group `database` is the name, if the path has one."""
    mount = re.split(r"/_(?:db|api)(?=/|$)", base_path)[0]
    return re.escape(mount) + r"(?:/_db/(?P<database>[^/]+))?(?=/_api/)"


def classify(lower_name: str) -> HeaderClass | None:
    if lower_name in _NAMES_THE_DRIVER:
        return HeaderClass.TRACE
    # The server reads its own headers from the call, so a batch would lose them.
    return HeaderClass.DIRECT if lower_name.startswith("x-arango-") else None


def check_standalone(request: Request) -> Direct | None:
    if "x-arango-trx-id" in request.fields:
        return Direct(Reason.TRANSACTION, "in a batch it would escape its transaction")
    if "x-arango-async" in request.fields:
        return Direct(Reason.ASYNC, "a part cannot be run as a job")
    return None


def check_speaks_json(request: Request) -> Direct | None:
    if "velocypack" in request.fields.get("accept", "").lower():
        return rules.RAW_CONTENT
    if not request.has_body and request.method not in ("GET", "DELETE"):
        return Direct(Reason.BODY, "a write without a body reads differently in a part")
    return rules.check_json_type(request) if "content-type" in request.fields else None


def error_number(reply: Response) -> int | None:
    """The `errorNum` of an error that is about the whole call, and not about one of its parts."""
    found = _ERROR_NUMBER.search(reply.body) if reply.body.startswith(b"{") else None
    return int(found[1]) if found else None


def verdict(reply: Response) -> Verdict | None:
    number = error_number(reply)
    if reply.status == 503 and (number in _NOT_THE_LEADER or reply.header(_LEADER) is not None):
        return Verdict(Outcome.UNKNOWN, Cause.UNAVAILABLE)
    return NO_SUCH_PLACE if (reply.status, number) == (404, _NO_SUCH_DATABASE) else None
