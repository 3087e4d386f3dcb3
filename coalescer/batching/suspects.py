"""Keeping a caller whose parts spoil batches from spoiling everybody else's."""

from collections import OrderedDict

from coalescer.batching.caller import Caller

_MOST_SUSPECTS = 4096
_SUSPECT_SECONDS = 60.0
# Good answers in a row that clear a connection. One clears a request that is sent unchanged.
_CLEARING_ANSWERS = 4


class Suspects:
    """A caller is known by its connection, and by its request, in case it connects anew."""

    def __init__(self) -> None:
        self.records: OrderedDict[int, tuple[float, int]] = OrderedDict()  # until, answers to go

    def accuse(self, caller: Caller, now: float) -> None:
        for key, answers in zip(_keys(caller), (_CLEARING_ANSWERS, 1), strict=True):
            self.records.pop(key, None)
            self.records[key] = now + _SUSPECT_SECONDS, answers
        while len(self.records) > _MOST_SUSPECTS:
            self.records.popitem(last=False)

    def includes(self, caller: Caller, now: float) -> bool:
        records = self.records
        while records and next(iter(records.values()))[0] <= now:
            records.popitem(last=False)
        return any(key in records for key in _keys(caller))

    def note_good_answer(self, caller: Caller) -> None:
        for key in self.records.keys() & _keys(caller):
            until, answers = self.records[key]
            if answers > 1:
                self.records[key] = until, answers - 1
            else:
                del self.records[key]


def _keys(caller: Caller) -> tuple[int, int]:
    request = caller.part.request
    return caller.source, hash((caller.part.lane, request.uri, request.body))
