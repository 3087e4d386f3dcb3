"""Going direct while a batch endpoint is missing or refuses, and trying it again later.

The breaker is *open* for a lane while its requests go direct. After `probe_interval` one batch is
let through, which closes the breaker or opens it again.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.parts import Lane
from coalescer.messages import Response
from coalescer.telemetry.logs import log

# One bad part or one hiccup can spoil a batch; three in a row are a pattern.
_FAILURES_TO_OPEN = 3
# A throttle says little of the endpoint. But some gateways throttle every batch and no single call.
_WEIGHTS = {Trouble.LANE: _FAILURES_TO_OPEN, Trouble.THROTTLE: 0.25}
_MOST_RECORDS = 1024
_MOST_NOTICES = 5
# A lane whose token has expired never probes again, so its notice lapses this long after it could.
_NOTICE_SECONDS = 600.0


@dataclass(slots=True)
class _Record:
    failures: float = 0
    open_until: float = -math.inf
    cause: str = ""  # once it has opened


class CircuitBreaker:
    def __init__(self, dialect: Dialect, target: Callable[[], Target]) -> None:
        self.records: dict[Hashable, _Record] = {}
        self._dialect = dialect
        self._target = target

    def is_open(self, lane: Lane, now: float) -> bool:
        records = map(self.records.get, (*self._keys(lane), _variant_key(lane)))
        return any(record and now < record.open_until for record in records)

    def is_open_for_good(self, lane: Lane) -> bool:
        return bool(self.records) and _variant_key(lane) in self.records

    def open_count(self, now: float) -> int:
        return sum(now < record.open_until for record in self.records.values())

    def notices(self, now: float) -> list[str]:
        """Worked out each time, so that a notice stands just as long as its cause."""
        recent = (r.cause for r in self.records.values() if now < r.open_until + _NOTICE_SECONDS)
        return [*dict.fromkeys(recent)][:_MOST_NOTICES]

    def open_for_good(self, lane: Lane, cause: str) -> None:
        """For all lanes of this variant, as no later batch could show that it is safe again."""
        if not self.is_open_for_good(lane):
            self.records[_variant_key(lane)] = _Record(_FAILURES_TO_OPEN, math.inf, cause)
            log.warning(
                "batching_suspended", target=self._target().name, detail=cause, scope="endpoint"
            )

    def note_success(self, lane: Lane) -> None:
        for key in self._keys(lane) if self.records else ():
            record = self.records.pop(key, None)
            if record and record.cause:
                log.info("batching_resumed", target=self._target().name)

    def note_failure(self, lane: Lane, trouble: Trouble, reply: Response, now: float) -> None:
        if trouble is Trouble.NONE or not self._target().probe_interval:
            return
        endpoint_key, lane_key = self._keys(lane)
        if trouble is Trouble.ENDPOINT:
            self._count(endpoint_key, _FAILURES_TO_OPEN, lane, reply, now)
            return
        # One lane's failures say nothing of the others, but the failures of several do.
        if trouble is Trouble.MAYBE and lane_key not in self.records:
            self._count(endpoint_key, 1, lane, reply, now)
        self._count(lane_key, _WEIGHTS.get(trouble, 1), lane, reply, now)

    def _count(
        self, key: str | int, failures: float, lane: Lane, reply: Response, now: float
    ) -> None:
        records, target = self.records, self._target()
        record = records.setdefault(key, _Record())
        if len(records) > _MOST_RECORDS:
            del records[next(old for old in records if records[old].open_until < math.inf)]
        record.failures += failures
        if record.failures < _FAILURES_TO_OPEN:
            return
        record.open_until = now + target.probe_interval
        if not record.cause:
            record.cause = (
                f"{self._dialect.why_refused(lane, reply)}; going direct until a probe works"
            )
            scope = "endpoint" if isinstance(key, str) else "lane"
            details = {"detail": record.cause, "scope": scope, "status": reply.status}
            log.warning("batching_suspended", target=target.name, **details)

    def _keys(self, lane: Lane) -> tuple[str, int]:
        # The lane's hash, so as to keep no credential.
        return self._dialect.breaker_scope(lane), hash(lane)


def _variant_key(lane: Lane) -> tuple[str]:
    return (lane.variant,)
