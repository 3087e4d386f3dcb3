"""Sending a caller direct for a while, when its parts spoil everybody else's batches."""

from collections import OrderedDict

from coalescer.batching.caller import Attempt

_MOST_RECORDS = 4096
_SECONDS = 60.0
# Good answers in a row that release a connection. One releases a request that is sent unchanged.
_GOOD_ANSWERS = 4


class Quarantine:
    """A caller is known by its connection, and by its request, in case it connects anew."""

    def __init__(self) -> None:
        self.records: OrderedDict[int, tuple[float, int]] = OrderedDict()  # until, answers to go

    def add(self, attempt: Attempt, now: float) -> None:
        for key, answers in zip(_keys(attempt), (_GOOD_ANSWERS, 1), strict=True):
            self.records.pop(key, None)
            self.records[key] = now + _SECONDS, answers
        while len(self.records) > _MOST_RECORDS:
            self.records.popitem(last=False)

    def holds(self, attempt: Attempt, now: float) -> bool:
        records = self.records
        while records and next(iter(records.values()))[0] <= now:
            records.popitem(last=False)
        return any(key in records for key in _keys(attempt))

    def note_good_answer(self, attempt: Attempt) -> None:
        for key in self.records.keys() & _keys(attempt):
            until, answers = self.records[key]
            if answers > 1:
                self.records[key] = until, answers - 1
            else:
                del self.records[key]


def _keys(attempt: Attempt) -> tuple[int, int]:
    part = attempt.part
    return attempt.caller.connection_number, hash((part.lane, part.request.uri, part.request.body))
