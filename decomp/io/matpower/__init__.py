"""MATPOWER case files. They are parsed as data, and never run."""

from decomp.io.matpower.case import read_case as read_case
from decomp.io.matpower.case import read_tables as read_tables
