"""Simplex methods that re-solve an LP from its last basis."""
