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

    def holds(self, attempt: Attempt, now: float) -> bool:
        records = self.records
        while records and next(iter(records.values()))[0] <= now:
            records.popitem(last=False)
        return any(key in records for key in keys_of(attempt))

    def note(self, keys: tuple[int, int], now: float, *, is_good: bool) -> None:
        """How a caller's request fared by itself."""
        for key, answers in zip(keys, (_GOOD_ANSWERS, 1), strict=True):
            until, left = self.records.get(key, (now, 1))
            if is_good and left > 1:
                self.records[key] = until, left - 1
                continue
            self.records.pop(key, None)
            if not is_good:
                self.records[key] = now + _SECONDS, answers
        while len(self.records) > _MOST_RECORDS:
            self.records.popitem(last=False)


def keys_of(attempt: Attempt) -> tuple[int, int]:
    part = attempt.part
    return attempt.caller.connection_number, hash((part.lane, part.request.uri, part.request.body))
