"""ArangoDB, by either of its two batch protocols."""
