"""Switching tracing on and off. OpenTelemetry is optional, and is imported only once it is on."""

import asyncio
import os
from typing import TYPE_CHECKING

from coalescer.batching.events import EventListener
from coalescer.config.settings import Config, Target
from coalescer.telemetry.metrics import Metrics
from coalescer.telemetry.tracing.sampling import is_switched_off

if TYPE_CHECKING:
    from coalescer.telemetry.tracing.export import Traces


class Tracing:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._traces: Traces | None = None
        self._is_on = False

    def prepare(self, config: Config) -> None:
        """Do all that can raise ConfigError."""
        if _url(config) and not self._traces:
            from coalescer.telemetry.tracing.export import Traces

            self._traces = Traces(self._metrics.spans)

    def apply(self, config: Config) -> None:
        url = _url(config)
        self._is_on = bool(url)
        if url and self._traces:
            self._traces.send_to(url)

    def listeners(self, target: Target, before: list[EventListener]) -> list[EventListener]:
        """Those from `before` a reload are kept, since they hold the spans of requests in hand."""
        if not (self._is_on and self._traces):
            return []
        from coalescer.proxy.reporting.spans import Spans

        return before or [Spans(self._traces, target)]

    async def flush(self, hurry: asyncio.Event) -> None:
        if self._traces:
            await self._traces.flush(hurry)


def _url(config: Config) -> str | None:
    return config.tracing.url() if config.tracing and not is_switched_off(os.environ) else None
