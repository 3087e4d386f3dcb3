"""What is open on all ports together. The bounds count on this, and the gauges only read it."""

from dataclasses import dataclass


@dataclass(slots=True)
class Occupancy:
    connections: int = 0  # against `limits.max_connections`
    tunnels: int = 0  # against `forward.max_tunnels`
