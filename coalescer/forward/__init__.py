"""The port that HTTPS_PROXY names: its routing, its tunnels, and hosts that are no target."""
