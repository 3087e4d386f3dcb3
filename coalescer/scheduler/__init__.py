"""Every queue decision for one target. It has no I/O and no clock: the time is an argument.

Waiters join a `Window` of their lane. `wait_rules` says when a window is due, and the `Scheduler`
cuts a `Batch` from it once the limits allow a call.
"""
