"""Typed settings from YAML values."""
