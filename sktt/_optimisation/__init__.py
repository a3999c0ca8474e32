"""The best settings, and the next ones to try."""
