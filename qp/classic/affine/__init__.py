"""Affine scaling methods for linear programs (Gossis 1995, chapter 4)."""
