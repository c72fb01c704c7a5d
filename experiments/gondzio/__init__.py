"""Gondzio (1994)."""
