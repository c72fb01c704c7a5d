"""Stochastic programs: scenario trees, sampling, and the extensive form."""
