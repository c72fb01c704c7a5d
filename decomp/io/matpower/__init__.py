"""MATPOWER case files. They are parsed as data, and never run."""

from decomp.io.matpower.case import read_case, read_tables

__all__ = ["read_case", "read_tables"]
