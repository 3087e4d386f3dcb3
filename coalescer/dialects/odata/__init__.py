"""OData services, v2 and v4."""
