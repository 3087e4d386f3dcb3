"""Telling who cannot be answered in time, and refusing them."""
