"""What follows a failed batch call.

1. The dialect gives a `Verdict`: whether the parts may have run, and the likely cause.
2. `recovery` turns that into a plan: each part's result, and a lesson. It does no I/O.
3. `retry` decides, for each result, whether its request is sent again.
4. `learning` applies the lesson to the circuit breaker, the quarantine and the size limits.

Before that, `review` takes out of a readable reply what must not be handed out. It and `recovery`
ask `quoting` about any text that several callers would get.
"""
