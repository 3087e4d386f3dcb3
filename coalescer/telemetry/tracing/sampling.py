"""Which requests get a span, by the caller's `traceparent` and `OTEL_TRACES_SAMPLER`.

The SDK's samplers need a parsed context for each request, which would cost an unsampled request
more than the rest of tracing does. These are the specification's six, on the header's text.
"""

import re
from collections.abc import Mapping
from random import random
from typing import NamedTuple

_TRACEPARENT = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{16}(?P<low_bits>[0-9a-f]{16})"
    r"-(?!0{16})[0-9a-f]{16}-(?P<flags>[0-9a-f]{2})(?:$|(?<!^00.{53})-)"
)
_USUAL_UNSAMPLED_FLAGS = ("-00", "-02")
_PARENT_BASED = "parentbased_"
_FIXED_RATIOS = {"always_on": 1.0, "always_off": 0.0}


class Sampler(NamedTuple):
    follows_parent: bool = True
    ratio: float = 1.0
    complaint: str = ""  # about a variable that had to be ignored

    @classmethod
    def from_environment(cls, environ: Mapping[str, str]) -> "Sampler":
        name = environ.get("OTEL_TRACES_SAMPLER", "").strip().lower() or "parentbased_always_on"
        root = name.removeprefix(_PARENT_BASED)
        follows_parent = root != name
        if root in _FIXED_RATIOS:
            return cls(follows_parent, _FIXED_RATIOS[root])
        if root != "traceidratio":
            return cls(
                complaint="OTEL_TRACES_SAMPLER is ignored. Expected always_on, always_off or "
                f"traceidratio, each with or without `{_PARENT_BASED}` before it."
            )
        try:
            if 0 <= (ratio := float(environ.get("OTEL_TRACES_SAMPLER_ARG") or 1)) <= 1:
                return cls(follows_parent, ratio)
        except ValueError:
            pass
        complaint = "OTEL_TRACES_SAMPLER_ARG is taken as 1. Expected a number from 0 to 1."
        return cls(follows_parent, complaint=complaint)

    def is_sampled(self, traceparent: str | None) -> bool:
        if traceparent:
            if self.follows_parent and traceparent[52:] in _USUAL_UNSAMPLED_FLAGS:
                return False
            if parent := _TRACEPARENT.match(traceparent):
                if self.follows_parent:
                    return bool(int(parent["flags"], 16) & 1)
                # As in the SDK, so that services with the same ratio keep the same traces.
                return int(parent["low_bits"], 16) < round(self.ratio * 2**64)
        return random() < self.ratio


def is_switched_off(environ: Mapping[str, str]) -> bool:
    return (
        environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true"
        or environ.get("OTEL_TRACES_EXPORTER", "").strip().lower() == "none"
    )
