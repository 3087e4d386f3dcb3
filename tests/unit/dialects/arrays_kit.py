"""Requests for the dialects whose batch is a JSON array."""

from tests.unit.dialects.kit import planner_for

EMBEDDINGS = planner_for("embeddings", max_items="4")
