from unittest.mock import Mock

from coalescer.batching.caller import Caller
from coalescer.dialects.parts import Direct, Reason
from coalescer.messages import Request
from coalescer.proxy.reporting import diagnosis

UNMATCHED = Direct(Reason.PATH, "nothing matches it", "endpoints")


def test_callers_cannot_make_it_search_for_the_nearest_call_each_time(monkeypatch):
    clock = Mock(monotonic=lambda: 0.0)
    monkeypatch.setattr(diagnosis, "time", clock)
    dialect, metrics = Mock(elaborate=Mock(return_value=UNMATCHED)), Mock(direct_causes={})
    listener = diagnosis.Diagnosis(Mock(), dialect, metrics)

    def searches_for(paths):
        dialect.elaborate.reset_mock()
        for path in paths:
            listener.request_unbatchable(Caller(request=Request("GET", path)), UNMATCHED)
        return dialect.elaborate.call_count

    assert searches_for(f"/orders/{n}" for n in range(190)) == 1
    assert searches_for("/" + "a" * n for n in range(190)) == 127
    clock.monotonic = lambda: 11.0
    assert searches_for(["/new"]) == 1
    assert metrics.direct_causes == {UNMATCHED: 381}
