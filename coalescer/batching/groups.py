"""Gathering the steps of a `Coalescer-Group` until all are there."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from coalescer.batching.caller import Attempt
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import Direct, GroupMode, Lane, Step
from coalescer.errors import Problem

_FORM = "Expected `Coalescer-Group: NAME; step=N; of=M; mode=atomic|ordered`."
_NAME = re.compile(r"[A-Za-z0-9._~:+/=@-]{1,128}")
_NUMBER = re.compile(r"[1-9][0-9]{0,8}")
_MOST_FAILED_GROUPS = 10_000


def group_name(header: str) -> str:
    return header.partition(";")[0].strip()


def parse_step(header: str, target: Target, dialect: Dialect) -> Step:
    pairs = [parameter.partition("=") for parameter in header.split(";")[1:] if parameter.strip()]
    values = {key.strip().lower(): value.strip() for key, _, value in pairs}
    if not _NAME.fullmatch(group_name(header)):
        raise _bad(f"The name must be 1 to 128 letters, digits or `._~:+/=@-`. {_FORM}")
    if len(pairs) != 3 or values.keys() != {"step", "of", "mode"}:
        raise _bad(f"`step`, `of` and `mode` must each be given once. {_FORM}")
    if not (_NUMBER.fullmatch(values["step"]) and _NUMBER.fullmatch(values["of"])):
        raise _bad(f"`step` and `of` must be whole numbers from 1 up. {_FORM}")
    if values["mode"].lower() not in tuple(GroupMode):
        raise _bad(f"`mode` must be atomic or ordered. {_FORM}")
    mode = GroupMode(values["mode"].lower())
    step = Step(group_name(header), int(values["step"]), int(values["of"]), mode)
    if step.number > step.of:
        raise _bad(f"Step {step.number} is past the group's last, {step.of}.")
    if mode not in dialect.group_modes:
        offered = ", ".join(dialect.group_modes) or "none"
        raise _bad(f"{target.dialect} has no {mode} groups; its modes: {offered}.")
    if dialect.most_parts and step.of > dialect.most_parts:
        raise _bad(f"{target.dialect} takes at most {dialect.most_parts} steps, not {step.of}.")
    return step


def unbatchable(verdict: Direct) -> Problem:
    return _bad(f"This step cannot be batched ({verdict.reason}): {verdict.why}.")


def _bad(detail: str) -> Problem:
    return Problem("bad_group", detail)


@dataclass(eq=False)
class _Group:
    key: tuple[Lane, str]
    first: Step
    timer: asyncio.TimerHandle | None = None
    members: dict[int, Attempt] = field(default_factory=dict)
    seen: set[int] = field(default_factory=set)
    failure: Problem | None = None


class Groups:
    """A failed group is remembered until its deadline, or until each step has been told."""

    def __init__(
        self, send: Callable[[list[Attempt]], None], settle: Callable[[Attempt, Problem], None]
    ) -> None:
        self._send = send
        self._settle = settle
        self._gathering: dict[tuple[Lane, str], _Group] = {}
        self._group_of: dict[Attempt, _Group] = {}

    def join(self, attempt: Attempt, step: Step, target: Target, dialect: Dialect) -> None:
        group = self._find(attempt.part.lane, step, target)
        repeated = step.number in group.seen
        group.seen.add(step.number)
        if group.failure:
            self._settle(attempt, group.failure)
        elif repeated:
            self._refuse(group, attempt, f"Step {step.number} came twice.")
        elif (step.of, step.mode) != (group.first.of, group.first.mode):
            self._refuse(group, attempt, "Its `of` or `mode` differs from an earlier step's.")
        else:
            group.members[step.number] = attempt
            self._group_of[attempt] = group
        if len(group.seen) >= group.first.of:
            self._complete(group, target, dialect)

    def fail_by_name(self, lane: Lane, name: str, step: Step | None, target: Target) -> None:
        """Fail the group of a step that was refused before it could join."""
        if not lane.endpoint:  # its path is in no lane, so its headers alone must find the group
            alike = (k for k, n in self._gathering if n == name and k.headers == lane.headers)
            lane = next(alike, lane)
        group = self._gathering.get((lane, name))
        if group is None:
            if step is None or len(self._gathering) >= _MOST_FAILED_GROUPS:
                return
            group = self._find(lane, step, target)
        self._fail(group, Problem("group_failed", "Another step of the group was refused."))
        if step:
            group.seen.add(step.number)
        if len(group.seen) >= group.first.of:
            self._forget(group)

    def leave(self, attempt: Attempt, *, fails_others: bool) -> None:
        """A step that goes before its group is sent takes the whole group with it."""
        group = self._group_of.pop(attempt, None)
        if group and fails_others:
            self._fail(group, Problem("group_failed", "Another step's caller stopped waiting."))

    def fail_with(self, attempt: Attempt, problem: Problem) -> None:
        """Give every step of this one's group the same answer."""
        self._fail(self._group_of[attempt], problem)

    def fail_incomplete(self, problem: Problem) -> None:
        for group in list(self._gathering.values()):
            self._fail(group, problem)
            self._forget(group)

    def _find(self, lane: Lane, step: Step, target: Target) -> _Group:
        key = lane, step.name
        group = self._gathering.get(key)
        if group is None:
            group = self._gathering[key] = _Group(key, step)
            wait = min(target.group_timeout, target.timeout)
            group.timer = asyncio.get_running_loop().call_later(wait, self._expire, group)
        return group

    def _complete(self, group: _Group, target: Target, dialect: Dialect) -> None:
        self._forget(group)
        if group.failure:
            return
        members = [group.members[number] for number in sorted(group.members)]
        quotas = [attempt.part.quota for attempt in members if attempt.part.quota is not None]
        size = dialect.batch_overhead + sum(attempt.size for attempt in members)
        if size > target.window.max_bytes:
            self._fail(group, _bad("The group is larger than `window.max_bytes`."))
        elif any(quotas.count(quota) > dialect.parts_per_quota for quota in quotas):
            limit = dialect.parts_per_quota
            self._fail(group, _bad(f"A batch takes at most {limit} steps that share a quota."))
        else:
            self._send(members)

    def _refuse(self, group: _Group, attempt: Attempt, detail: str) -> None:
        self._settle(attempt, _bad(detail))
        self._fail(group, _bad(detail))

    def _expire(self, group: _Group) -> None:
        count = group.first.of
        detail = f"Only {len(group.members)} of its {count} steps came within `group_timeout`."
        self._fail(group, Problem("group_incomplete", detail))
        self._forget(group)

    def _fail(self, group: _Group, problem: Problem) -> None:
        group.failure = group.failure or problem
        members, group.members = group.members, {}
        for attempt in members.values():
            self._settle(attempt, group.failure)

    def _forget(self, group: _Group) -> None:
        if group.timer:
            group.timer.cancel()
        del self._gathering[group.key]
