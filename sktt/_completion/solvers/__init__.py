"""Rank schedules, stopping rules and solvers, on samples scaled to unit root mean square."""
