"""Birge and Tang (1993)."""
