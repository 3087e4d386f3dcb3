"""Telling the operator, once, why requests go direct or fail when a setting is the likely cause."""

import re
import time

from coalescer.batching.caller import Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import Direct, Reason
from coalescer.messages import Request, Response
from coalescer.scheduler.estimators.slow_shapes import shape_of
from coalescer.telemetry.logs import log
from coalescer.telemetry.metrics import TargetMetrics
from coalescer.telemetry.notices import Notices
from coalescer.wire.uris import is_under

_MOST_CAUSES = 64  # a cause can name a caller's header
_MOST_SHAPES, _SECONDS_OF_SHAPES = 128, 10.0
# Nobody chose these, and they can leave a whole app unbatched.
_SURPRISING = (Reason.HEADER, Reason.QUERY, Reason.CREDENTIAL, Reason.CONNECTION_AUTH)
# With these schemes a client's first request has no credential on purpose.
_HANDSHAKE = re.compile(r"(?i)\b(?:ntlm|negotiate|digest)\b")

# Why a request that could have been batched went direct.
CIRCUMSTANCES = (
    Direct(Reason.ALONE, "no other request of its lane came in time", "window.max_wait"),
    Direct(Reason.OBSERVE, "the target only observes", "window.mode"),
    Direct(Reason.BATCH_UNAVAILABLE, "batches have failed lately, so batching is paused"),
    Direct(Reason.RESENT, "its batch failed, and sending it again was safe"),
    Direct(Reason.NO_RESULT, "the batch reply held no plain result for it"),
    Direct(Reason.SUSPECT, "an earlier request of its caller spoiled a batch"),
)


def doubled_path(target: Target, request: Request) -> str | None:
    """A warning, if the caller has sent the end of the upstream's own path once more."""
    base = target.upstream.path
    if not is_under(request.path, base):  # the forward port serves the host's other paths too
        return None
    for start in (at for at, character in enumerate(base) if character == "/"):
        if is_under(request.path[len(base) :].lower(), base[start:].lower()):
            return (
                f"`upstream` ends in {base[start:]} and a caller sent that too, so the service "
                f"got {base}{base[start:]}. Remove it from `upstream`, or from the app's base URL."
            )
    return None


class NoRouteNotice(EventListener):
    def __init__(self, notices: Notices) -> None:
        self._notices = notices

    def request_failed(self, caller: Caller, ending: Ending) -> None:
        if (problem := ending.problem) and problem.name == "no_route":
            self._notices.say(
                "no_route",
                f"A request matched no target and got 404. {problem.detail} Some clients drop the "
                "path of their base URL; give such a target its own `listen` in place of `prefix`.",
            )


class Diagnosis(EventListener):
    def __init__(self, target: Target, dialect: Dialect, metrics: TargetMetrics) -> None:
        self._target = target
        self._dialect = dialect
        self._metrics = metrics
        self._announced: set[Direct] = set()
        self._elaborated: dict[tuple[str, Direct], Direct] = {}
        self._elaborated_since = time.monotonic()

    def request_unbatchable(self, caller: Caller, plan: Direct) -> None:
        if plan.reason is Reason.PATH and plan.setting:
            plan = self._elaborate(caller.request, plan)
        causes = self._metrics.direct_causes
        if plan in self._announced:
            causes[plan] += 1
        elif plan in causes or len(causes) < _MOST_CAUSES:
            causes[plan] = causes.get(plan, 0) + 1
            self._announced.add(plan)
            self._announce(plan)

    def request_failed(self, caller: Caller, ending: Ending) -> None:
        if ending.status <= 404 and ending.problem is None and ending.answer:
            self._explain_refusal(caller.request, ending.answer)

    def _elaborate(self, request: Request, plan: Direct) -> Direct:
        """That is slow, so it is done once for each shape, and for few shapes in a while."""
        key = shape_of(request), plan
        if known := self._elaborated.get(key):
            return known
        if len(self._elaborated) >= _MOST_SHAPES:
            if (now := time.monotonic()) - self._elaborated_since < _SECONDS_OF_SHAPES:
                return plan
            self._elaborated, self._elaborated_since = {}, now
        return self._elaborated.setdefault(key, self._dialect.elaborate(request, plan))

    def _explain_refusal(self, request: Request, head: Response) -> None:
        say = self._metrics.notices.say
        if head.status in (400, 404) and (warning := doubled_path(self._target, request)):
            say("path_doubled", warning)
        elif (
            head.status == 401
            and not (self._dialect.credential_of(request) or "cookie" in request.fields)
            and not isinstance(self._dialect.locate(request), Direct)
            and not _HANDSHAKE.search(head.header("www-authenticate") or "")
        ):
            say(
                "no_credential",
                "A request came with no credential, and the service answered 401. Some SDKs send "
                "their token only over HTTPS, or only to the service's own host. Use "
                "`coalescer run`, or give the listener `tls` and name its host to the SDK.",
            )

    def _announce(self, direct: Direct) -> None:
        name = self._target.name
        setting = f"targets.{name}.{direct.setting}" if direct.setting else None
        detail = f"A request went direct because {direct.why}."
        detail += f" The setting is `{setting}`." if setting else ""
        if direct.reason in _SURPRISING or (setting and direct.reason is not Reason.EXCLUDED):
            self._metrics.notices.say("going_direct", detail, detail, reason=direct.reason)
        else:
            log.debug("going_direct", target=name, detail=detail, reason=direct.reason)
