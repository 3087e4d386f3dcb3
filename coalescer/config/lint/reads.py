"""Endpoints that count as writes only because the config does not say what they are."""

from coalescer.config.settings import Target
from coalescer.dialects.bulk.settings import Options as BulkOptions

_STATUSES_OF_WRITES = (201, 202, 204)


def is_status_of_a_write(status: int | None) -> bool:
    return status in _STATUSES_OF_WRITES


def possible_reads(target: Target) -> dict[str, str]:
    """A hint for each such endpoint, by its label.

    These are no warnings of `check`, since nothing in the config tells them from real writes.
    """
    endpoints = target.options.endpoints if isinstance(target.options, BulkOptions) else ()
    return {
        endpoint.call.text: (
            f"'{endpoint.call}' counts as a write, so `--verify` skips it, and one bad item can "
            "give its neighbours 502. If it only reads or predicts, give its endpoint "
            "`read: true`. If it changes something, `read: false` ends this note."
        )
        for endpoint in endpoints
        if endpoint.call.method == "POST"
        and not (
            endpoint.is_read_given or endpoint.atomic or is_status_of_a_write(endpoint.fixed_status)
        )
    }
