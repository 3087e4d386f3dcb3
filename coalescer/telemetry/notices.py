"""Things that an operator should hear once: in the log, and on the status page."""

from coalescer.telemetry.logs import log

_MOST_NOTICES = 50


class Notices:
    def __init__(self, target: str) -> None:
        self._target = target
        self.standing: dict[tuple[str, str], str] = {}

    def say(self, event: str, detail: str, subject: str = "", **details: object) -> None:
        """`detail` names the cause and the setting. It is said once for each `subject`."""
        if (event, subject) not in self.standing and len(self.standing) < _MOST_NOTICES:
            self.standing[event, subject] = detail
            log.warning(event, target=self._target, detail=detail, **details)

    def clear(self) -> None:
        self.standing.clear()
