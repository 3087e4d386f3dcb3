"""Going direct while a batch endpoint is missing or refuses, and probing it again later."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.parts import Lane
from coalescer.messages import Response
from coalescer.telemetry.logs import log
from coalescer.telemetry.notices import Notices

# One bad part or one hiccup can spoil an envelope; three in a row are a pattern.
_STRIKES = 3
_MOST_RECORDS = 1024
_SUSPENDED = "batching_suspended"


@dataclass(slots=True)
class _Record:
    strikes: int = 0
    direct_until: float = -math.inf


@dataclass(slots=True)
class Doubt:
    """A refusal that may be the batch's fault or its parts'. Their direct answers will tell."""

    lane: Lane
    trouble: Trouble
    reply: Response
    unheard: int

    def is_confirmed_by(self, status: int) -> bool:
        """Whether this direct answer proves that the batch, as such, was at fault. True once."""
        if self.unheard <= 0:
            return False
        if self.trouble is Trouble.UNCLEAR:
            self.unheard *= status == self.reply.status
            return not self.unheard
        self.unheard = self.unheard - 1 if status < 400 else -1
        return not self.unheard


class Fallback:
    def __init__(self, target: Target, dialect: Dialect, notices: Notices) -> None:
        self.target = target
        self.records: dict[Hashable, _Record] = {}
        self.disabled: set[str] = set()  # variants that stay direct until the settings change
        self._dialect = dialect
        self._notices = notices

    def is_suspended(self, lane: Lane, now: float) -> bool:
        records = map(self.records.get, self._keys(lane))
        return lane.variant in self.disabled or any(r and now < r.direct_until for r in records)

    def suspensions(self, now: float) -> int:
        return len(self.disabled) + sum(now < r.direct_until for r in self.records.values())

    def disable(self, lane: Lane, detail: str) -> None:
        """No probe could show that it is safe again."""
        self.disabled.add(lane.variant)
        self._notices.say(_SUSPENDED, detail, lane.variant, scope="endpoint")

    def note_success(self, lane: Lane) -> None:
        for key in self._keys(lane) if self.records else ():
            record = self.records.pop(key, None)
            if record and record.strikes >= _STRIKES:
                log.info("batching_resumed", target=self.target.name)
                if all(other.strikes < _STRIKES for other in self.records.values()):
                    self._notices.withdraw(_SUSPENDED)

    def note_failure(self, lane: Lane, trouble: Trouble, reply: Response, now: float) -> None:
        if trouble is Trouble.NONE or not self.target.probe_interval:
            return
        endpoint_key, lane_key = self._keys(lane)
        if trouble is Trouble.ENDPOINT:
            self._strike(endpoint_key, _STRIKES, lane, reply, now)
            return
        # One lane's failures say nothing of the others, but the failures of several do.
        if trouble is Trouble.MAYBE and lane_key not in self.records:
            self._strike(endpoint_key, 1, lane, reply, now)
        self._strike(lane_key, _STRIKES if trouble is Trouble.LANE else 1, lane, reply, now)

    def _strike(
        self, key: str | int, strikes: int, lane: Lane, reply: Response, now: float
    ) -> None:
        record = self.records.setdefault(key, _Record())
        if len(self.records) > _MOST_RECORDS:
            del self.records[next(iter(self.records))]
        was_suspended = record.strikes >= _STRIKES
        record.strikes += strikes
        if record.strikes < _STRIKES:
            return
        record.direct_until = now + self.target.probe_interval
        if not was_suspended:
            detail = f"{self._dialect.why_refused(lane, reply)}; going direct until a probe works"
            scope = "endpoint" if isinstance(key, str) else "lane"
            self._notices.withdraw(_SUSPENDED)  # each suspension is news
            self._notices.say(_SUSPENDED, detail, scope=scope, status=reply.status)

    def _keys(self, lane: Lane) -> tuple[str, int]:
        # The lane's hash, so as to keep no credential.
        return self._dialect.fallback_scope(lane), hash(lane)
