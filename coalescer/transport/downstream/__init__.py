"""Callers' connections: accepting them, reading requests and writing answers."""
