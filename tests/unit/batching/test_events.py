"""Passing events to listeners."""

from coalescer.batching import events
from coalescer.batching.events import EventListener, Events


def test_a_listener_s_fault_is_logged_and_reaches_neither_the_request_nor_other_listeners(
    monkeypatch,
):
    heard, logged = [], []
    monkeypatch.setattr(events, "log_internal_error", logged.append)

    class Faulty(EventListener):
        def request_retried(self, caller, cause):
            raise KeyError(cause)

    class Sound(EventListener):
        def request_retried(self, caller, cause):
            heard.append(cause)

    Events([Faulty(), EventListener(), Sound()]).request_retried(None, "throttled")
    assert heard == ["throttled"]
    assert [type(error) for error in logged] == [KeyError]
