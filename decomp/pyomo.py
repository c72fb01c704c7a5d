"""Importing this module gives Pyomo a solver: `SolverFactory("blockdecomp")`."""

import decomp.adapters.pyomo  # noqa: F401
