"""Optimise a PyPSA network: build its linopy model, solve that, and write the answer back."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from decomp.adapters.linopy import solve_weighted


def optimize(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[[Any, Any], object] | None = None,
    assign_all_duals: bool = False,
    model_kwargs: Mapping[str, Any] | None = None,
    rebuild: bool = True,
    **options: Any,
) -> tuple[str, str]:
    """Do what `network.optimize()` does, with `decomp.solve` as the solver.

    The arguments that shape the model, such as `multi_investment_periods`, mean what they do there. The other
    `options` go to `decomp.solve`. With `rebuild=False` it solves `network.model` as it stands, like `solve_model`.
    """
    if not hasattr(getattr(network, "optimize", None), "create_model"):
        raise ValueError(f"decomp.linopy.optimize takes a pypsa.Network, not {type(network).__name__}")
    steps = network.optimize
    shaping = {name: options.pop(name) for name in inspect.signature(steps.create_model).parameters if name in options}
    if model_kwargs is None and rebuild:
        import pypsa  # a user of linopy alone need not have it

        shaping = pypsa.options.params.optimize.model_kwargs | shaping
    shaping |= model_kwargs or {}
    explain = options.pop("compute_infeasibilities", False)
    if rebuild:
        if shaping.pop("consistency_check", True):
            network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
        steps.create_model(snapshots, consistency_check=False, **shaping)
    elif shaping or snapshots is not None:
        raise ValueError(f"{next(iter(shaping), 'snapshots')} shapes a new model, so it cannot go with rebuild=False")
    elif network.model is None:
        raise ValueError("rebuild=False needs a model; call network.optimize.create_model() first")
    if extra_functionality is not None:
        extra_functionality(network, steps._window.model_index)  # the model's own copy lacks a MultiIndex's name
    probability = network.scenario_weightings["weight"] if network.has_scenarios else None
    status, condition = solve_weighted(network.model, probability, options)
    if status == "ok":
        steps.assign_solution()
        _assign_duals(network, assign_all_duals)
        steps.post_processing()
    elif explain and condition == "infeasible":
        logging.getLogger("blockdecomp").warning(network.model.solver_model.message)
    return status, condition


def _assign_duals(network: Any, all_duals: bool) -> None:
    """An integer solve has no duals. As after one by HiGHS, zeros then take the place of an earlier solve's."""
    model = network.model
    if integer := "integers" in model.solver_model.info:
        for _, constraint in model.constraints.items():
            constraint.dual = xr.zeros_like(constraint.labels, float)
    network.optimize.assign_duals(all_duals)
    if integer:
        model.constraints.reset_dual()
