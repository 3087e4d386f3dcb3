"""The ids of parts. A process never uses one twice.

A cache or a gateway may answer with an entry from an earlier batch. Its id must then match nobody.
The count starts at a random place, far above the ids that callers pick and apart from those of
other replicas, since they all may fill the same cache.
"""

import itertools
import secrets

_numbers = itertools.count(10**9 + secrets.randbits(29))


def new_ids(count: int) -> list[str]:
    return [str(number) for number in itertools.islice(_numbers, count)]
