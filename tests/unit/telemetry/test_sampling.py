"""The proxy's sampler decides as the SDK's own would."""

import os
import random

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import get_current_span
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from coalescer.telemetry.tracing.sampling import Sampler

ROOTS = ("always_on", "always_off", "traceidratio")
TRACEPARENTS = st.builds(
    "{}-{:032x}-{:016x}-{:02x}{}".format,
    st.sampled_from(["00", "00", "01", "ff", "0"]),
    st.randoms().map(lambda source: source.getrandbits(128)),
    st.integers(0, 2**64 - 1),
    st.integers(0, 9),
    st.sampled_from(["", "", "-more", "0"]),
)


@pytest.mark.parametrize("name", [*ROOTS, *(f"parentbased_{root}" for root in ROOTS)])
def test_a_callers_header_is_judged_as_by_the_sdk(name, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", name)
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.3")
    ours = Sampler.from_environment(os.environ)
    tracer = TracerProvider(shutdown_on_exit=False).get_tracer("reference")

    @given(TRACEPARENTS)
    @example(f"00-{1:032x}-{1:016x}-01")
    @example(f"00-{1:032x}-{1:016x}-01-more")
    def compare(header):
        context = TraceContextTextMapPropagator().extract({"traceparent": header})
        if get_current_span(context).get_span_context().is_valid:
            assert ours.is_sampled(header) == tracer.start_span("a", context).is_recording()
        else:
            assert not Sampler(ratio=0).is_sampled(header)

    compare()


def test_the_ratio_holds_for_requests_with_no_header():
    random.seed(1)
    assert 70 < sum(Sampler(ratio=0.01).is_sampled(None) for _ in range(10_000)) < 130
