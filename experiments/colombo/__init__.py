"""Colombo (2007)."""
