"""Stochastic programs: scenario trees, sampling, the extensive form, and the quality of a solution."""

from decomp.stochastic.quality.bounds import confidence_bounds
from decomp.stochastic.quality.decision import evaluate, first_stage, scenario_costs
from decomp.stochastic.quality.risk import cvar
from decomp.stochastic.quality.values import evpi, vss

__all__ = ["confidence_bounds", "cvar", "evaluate", "evpi", "first_stage", "scenario_costs", "vss"]
