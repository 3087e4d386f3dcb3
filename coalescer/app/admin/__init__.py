"""The admin port: metrics, health, readiness and the status page."""
