"""Listeners to the request events, which tell the operator what happens."""
