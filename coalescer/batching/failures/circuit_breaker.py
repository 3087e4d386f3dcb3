"""Going direct while batches fail, and trying a batch again later.

A circuit is *open* while its requests go direct. Each is no wider than its evidence:

    circuit       opens after
    writes        one batch that left a write of the lane in doubt
    lane          three failed batches in a row, or one that its credential was refused for
    credential    failures in three of its lanes, with no success between them
    endpoint      failures with three credentials, or a batch endpoint that is missing
    operation     one part that was refused for being in a batch
    unsafe        one reply which shows that batches can give wrong answers; it never closes

After two seconds one batch is let through, as a probe. Each probe that fails doubles that time, up
to `probe_interval`. If the probe has cost writes their answers, it doubles twice.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import Part
from coalescer.scheduler.estimators.slow_shapes import shape_of
from coalescer.telemetry.logs import log

FAILURES_TO_OPEN = 3  # one bad part or one hiccup can spoil a batch
_FIRST_INTERVAL = 2.0
_MAX_CIRCUITS = 4096
_MAX_NOTICES = 5
# A lane whose token has expired never probes again, so its notice lapses this long after it could.
_NOTICE_SECONDS = 600.0


class Scope(enum.StrEnum):
    WRITES = enum.auto()
    LANE = enum.auto()
    CREDENTIAL = enum.auto()
    ENDPOINT = enum.auto()
    OPERATION = enum.auto()
    UNSAFE = enum.auto()


_FAILING = (Scope.LANE, Scope.CREDENTIAL, Scope.ENDPOINT)  # each is made up of the one before


@dataclass(slots=True, eq=False)
class Circuit:
    failures: float = 0
    failed_members: set[int] = field(default_factory=set)  # its lanes, or its credentials
    interval: float = 0  # for which it last opened
    open_until: float = -math.inf
    closed_at: float = math.inf
    is_unconfirmed: bool = False  # no direct call has shown yet that it would fare better
    notice: str = ""  # from when it opens until a batch works


class CircuitBreaker:
    def __init__(self, dialect: Dialect, target: Callable[[], Target]) -> None:
        self._circuits: dict[int, Circuit] = {}  # by hash, so as to keep no credential
        self._probed: set[Circuit] = set()  # they stay open while their probe is in flight
        self._all_closed_at = -math.inf
        self._dialect = dialect
        self._target = target

    def is_open(self, part: Part, now: float, scopes: Sequence[Scope] = (*Scope,)) -> bool:
        if now >= self._all_closed_at and not self._probed:
            return False
        return any(self._is_open(circuit, now) for circuit in self._find(part, scopes))

    def open_count(self, now: float) -> int:
        return sum(self._is_open(circuit, now) for circuit in self._circuits.values())

    def notices(self, now: float) -> list[str]:
        """Worked out each time, so that a notice stands just as long as its cause."""
        recent = (c.notice for c in self._circuits.values() if now < c.open_until + _NOTICE_SECONDS)
        return [*filter(None, dict.fromkeys(recent))][:_MAX_NOTICES]

    @contextlib.contextmanager
    def probing(self, part: Part, now: float) -> Iterator[None]:
        """Around each batch call. A probe that stalls must not let further batches through."""
        found = self._find(part, (Scope.WRITES, *_FAILING))
        probed = {
            circuit for circuit in found if circuit.notice and not self._is_open(circuit, now)
        }
        self._probed |= probed
        try:
            yield
        finally:
            self._probed -= probed

    def note_success(self, part: Part, now: float) -> None:
        if not self._circuits:
            return
        circuits = [self._circuits.pop(self._key(scope, part), None) for scope in _FAILING]
        has_resumed = any(circuit and circuit.notice for circuit in circuits)
        # The interval is kept a while: a caller whose writes spoil batches may well come back.
        for circuit in self._find(part, (Scope.WRITES,)):
            if circuit.notice and now >= circuit.open_until:
                circuit.notice, circuit.closed_at, has_resumed = "", now, True
            elif now > circuit.closed_at + self._target().probe_interval:
                del self._circuits[self._key(Scope.WRITES, part)]
        if has_resumed:
            log.info("batching_resumed", target=self._target().name)

    def note_failure(
        self, part: Part, weight: float, why: str, now: float, *, is_confirmed: bool
    ) -> None:
        lane, credential, endpoint = (self._circuit(scope, part) for scope in _FAILING)
        lane.failures += weight
        # A throttle weighs less, and a refusal of the credential more. Neither speaks of others.
        if 1 <= weight < FAILURES_TO_OPEN:
            credential.failed_members.add(self._key(Scope.LANE, part))
            endpoint.failed_members.add(self._key(Scope.CREDENTIAL, part))
        for scope, circuit in zip(_FAILING, (lane, credential, endpoint), strict=True):
            if max(circuit.failures, len(circuit.failed_members)) >= FAILURES_TO_OPEN:
                circuit.failed_members = {*[*circuit.failed_members][:FAILURES_TO_OPEN]}
                self.open(scope, part, why, now, is_confirmed=is_confirmed)

    def note_direct_call(self, part: Part, now: float, *, has_failed: bool) -> None:
        """If the first direct call fails too, batching was not to blame."""
        for scope in (Scope.WRITES, *_FAILING):
            for circuit in self._find(part, (scope,)):
                if circuit.is_unconfirmed and has_failed:
                    # Writes stay direct for the first interval, since there they get true errors.
                    rest = _FIRST_INTERVAL if scope is Scope.WRITES else 0
                    circuit.open_until = min(circuit.open_until, now + rest)
                    circuit.failures = circuit.interval = 0
                    circuit.failed_members.clear()
                circuit.is_unconfirmed = False

    def open(
        self, scope: Scope, part: Part, why: str, now: float, *, is_confirmed: bool = True
    ) -> None:
        target, circuit = self._target(), self._circuit(scope, part)
        longest = math.inf if scope is Scope.UNSAFE else target.probe_interval
        # Batches that fail together count once.
        if now < circuit.open_until or not longest or self.is_open(part, now, (Scope.UNSAFE,)):
            return
        if now > circuit.closed_at + longest:
            circuit.interval = 0
        growth = 4 if scope is Scope.WRITES else 2
        interval = min(max(circuit.interval * growth, _FIRST_INTERVAL), longest)
        circuit.interval = longest if scope in (Scope.OPERATION, Scope.UNSAFE) else interval
        circuit.open_until, circuit.closed_at = now + circuit.interval, math.inf
        circuit.is_unconfirmed = not is_confirmed
        self._all_closed_at = max(self._all_closed_at, circuit.open_until)
        if not circuit.notice:
            who = "its writes go" if scope is Scope.WRITES else "going"
            circuit.notice = (
                why if scope is Scope.UNSAFE else f"{why}; {who} direct until a probe works"
            )
            log.warning(
                "batching_suspended", target=target.name, detail=circuit.notice, scope=scope
            )

    def _is_open(self, circuit: Circuit, now: float) -> bool:
        return now < circuit.open_until or circuit in self._probed

    def _find(self, part: Part, scopes: Sequence[Scope]) -> list[Circuit]:
        if not self._circuits:
            return []
        keys = (self._key(s, part) for s in scopes if s is not Scope.WRITES or not part.is_read)
        return [self._circuits[key] for key in keys if key in self._circuits]

    def _circuit(self, scope: Scope, part: Part) -> Circuit:
        circuits = self._circuits
        if len(circuits) >= _MAX_CIRCUITS:
            lapsing = (key for key, each in circuits.items() if each.open_until < math.inf)
            del circuits[next(lapsing, next(iter(circuits)))]
        return circuits.setdefault(self._key(scope, part), Circuit())

    def _key(self, scope: Scope, part: Part) -> int:
        dialect, lane = self._dialect, part.lane
        subject: Hashable = lane
        if scope is Scope.UNSAFE:
            subject = dialect.unsafe_scope(lane)
        elif scope is Scope.ENDPOINT:
            subject = dialect.breaker_scope(lane)
        elif scope in (Scope.CREDENTIAL, Scope.OPERATION):
            operation = scope is Scope.OPERATION and (part.operation or shape_of(part.request))
            subject = dialect.breaker_scope(lane), dialect.credential_of(part.request), operation
        return hash((scope, subject))
