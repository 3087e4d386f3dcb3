"""OpenTelemetry traces. Only `export` needs the `tracing` extra."""
