"""Sharing out the one `usage` of a joined call. Each share is an estimate, and the sum holds."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from coalescer.wire import json_text

_ANY = msgspec.json.Decoder()


class Size(NamedTuple):
    inputs: int
    length: int  # of all of them, in bytes or in tokens; never less than `inputs`


def share_out(usage: msgspec.Raw | None, sizes: Sequence[Size]) -> Sequence[object]:
    """Each caller's `usage`, in the server's own form. Empty if the server reports none."""
    return () if usage is None else _shares(json_text.decode(_ANY, usage), sizes)


def _shares(total: object, sizes: Sequence[Size]) -> Sequence[object]:
    if isinstance(total, dict):
        shares = {name: _shares(value, sizes) for name, value in total.items()}
        return [{name: own[n] for name, own in shares.items()} for n in range(len(sizes))]
    if type(total) is int:
        return _whole_shares(total, sizes)
    if type(total) is float:  # a price
        length = sum(size.length for size in sizes)
        return [total * (size.length / length) for size in sizes]
    return [total] * len(sizes)


def _whole_shares(total: int, sizes: Sequence[Size]) -> list[int]:
    """One for each input, since none is free, and the rest by length."""
    inputs = sum(size.inputs for size in sizes)
    least = int(total >= inputs)
    rest = total - least * inputs
    weights = [size.length - size.inputs for size in sizes]
    if not any(weights):
        weights = [size.inputs for size in sizes]
    whole = sum(weights)
    # Rounding the running sum, rather than each share, loses nothing.
    marks = [(rest * upto + whole // 2) // whole for upto in itertools.accumulate(weights)]
    spans = zip(sizes, itertools.pairwise([0, *marks]), strict=True)
    return [least * size.inputs + end - start for size, (start, end) in spans]
