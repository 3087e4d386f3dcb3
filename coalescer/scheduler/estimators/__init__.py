"""What the scheduler learns from the traffic, so as to tell when waiting will pay."""
