"""Gaussian processes, and their rounding to trains."""
