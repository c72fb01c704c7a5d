"""What a solution of a stochastic program is worth: scenario costs, EVPI, VSS, CVaR and confidence bounds."""

from decomp.stochastic.bounds import confidence_bounds
from decomp.stochastic.decision import evaluate, first_stage, scenario_costs
from decomp.stochastic.risk import cvar
from decomp.stochastic.values import evpi, vss

__all__ = ["confidence_bounds", "cvar", "evaluate", "evpi", "first_stage", "scenario_costs", "vss"]
