"""Conejo, Nogales and Prieto (2002)."""
