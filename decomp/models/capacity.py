"""Capacity expansion of a power system under uncertain weather, demand and fuel prices, with an emission cap.

Power is in GW, money in millions a year, and emissions in Mt a year. The figures are round, plausible ones.
"""

from typing import NamedTuple

import numpy as np

from decomp.models.builder import Builder, numbered
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints
from qp.settings import require_between, require_count

_PLANTS = ("coal", "gas", "peaker", "nuclear", "wind", "solar")
_INVESTMENT = np.array([210.0, 95, 55, 520, 135, 60])  # a year, per kW
_RUNNING = np.array([28.0, 52, 95, 11, 1.5, 0.5])  # per MWh
_EMISSION = np.array([0.9, 0.36, 0.55, 0, 0, 0])  # tonnes per MWh
_EXISTING = np.array([0.35, 0.2, 0.05, 0.05, 0.05, 0.02])  # share of the region's peak demand
_FIRM = np.array([0.9, 0.9, 0.95, 0.9, 0.15, 0.05])  # share of the capacity that counts towards the reserve
_BATTERY_INVESTMENT, _BATTERY_HOURS, _BATTERY_EFFICIENCY, _BATTERY_WEAR = 85.0, 4.0, 0.93, 2.0
_LINE_INVESTMENT, _LINE_EFFICIENCY, _LINE_FEE = 35.0, 0.97, 0.5
_LOST_LOAD = 3000.0  # per MWh
_RESERVE = 1.1  # firm capacity over peak demand


class _Outlook(NamedTuple):
    """The random data. The first dimension runs over the scenarios."""

    probability: Floats
    demand: Floats  # by region and period
    availability: Floats  # by plant, region and period
    running: Floats  # by plant


def capacity_expansion(
    scenarios: int = 10, regions: int = 3, periods: int = 12, *, emission_cap: float | None = 0.12, seed: int = 0
) -> BlockProblem:
    """Choose plants, batteries and lines (linking columns), then run them through a typical day in each scenario.

    One linking row caps the expected emissions at `emission_cap` tonnes per MWh of demand; None leaves it out, which
    gives a plain two-stage program. Load can be shed at a high price, so the problem is always feasible. With three
    regions or more, a scenario has 12 * regions * periods columns.
    """
    for name, value in (("scenarios", scenarios), ("regions", regions), ("periods", periods)):
        require_count(name, value, 1)
    if emission_cap is not None:
        require_between("emission_cap", emission_cap, 0)
    rng = np.random.default_rng(seed)
    peak = rng.uniform(5, 20, regions)
    outlook = _outlook(scenarios, peak, periods, rng)
    # Turns a price per MWh into the expected millions a year of one GW in one period; tonnes into Mt likewise.
    weight = (outlook.probability * 8.76 / periods)[:, None, None]
    zones, times = numbered("r", regions), numbered("t", periods)
    start = np.arange(regions if regions > 2 else regions - 1)  # the regions lie on a ring
    end = (start + 1) % regions
    lines = [f"{zones[a]}-{zones[b]}" for a, b in zip(start, end, strict=True)]

    model = Builder(scenarios)
    rows, columns = model.rows, model.columns
    investment = _INVESTMENT[:, None] * rng.uniform(0.9, 1.1, (len(_PLANTS), regions))
    built = columns.declare("build", _PLANTS, zones, lower=0, upper=3 * peak, cost=investment, root=True)
    battery = columns.declare("battery", zones, lower=0, upper=peak, cost=_BATTERY_INVESTMENT, root=True)
    line = columns.declare("line", lines, lower=0, upper=peak.mean(), cost=_LINE_INVESTMENT, root=True)
    reserve = rows.declare("reserve", zones, lower=(_RESERVE - _FIRM @ _EXISTING) * peak, root=True)
    model.add(reserve, built, _FIRM[:, None])
    model.add(reserve, battery, 0.8)

    running = (weight * outlook.running[:, :, None])[..., None]
    output = columns.declare("generate", _PLANTS, zones, times, lower=0, cost=running)
    if emission_cap is not None:
        cap = rows.declare("emissions", upper=emission_cap * (weight * outlook.demand).sum(), root=True)
        model.add(cap, output, (weight * _EMISSION[:, None])[..., None])
    existing = (_EXISTING[:, None] * peak)[..., None]
    available = rows.declare("available", _PLANTS, zones, times, upper=outlook.availability * existing)
    model.add(available, output)
    model.add(available, built[..., None], -outlook.availability)
    balance = rows.declare("balance", zones, times, lower=outlook.demand, upper=outlook.demand)
    model.add(balance, output)
    model.add(balance, columns.declare("shed", zones, times, lower=0, cost=weight * _LOST_LOAD))
    _add_storage(model, balance, battery, weight, zones, times)

    limit = rows.declare("line_limit", lines, times, upper=0.05 * peak.mean())
    model.add(limit, line[:, None], -1)
    for name, sender, receiver in (("send", start, end), ("return", end, start)):
        flow = columns.declare(name, lines, times, lower=0, cost=weight * _LINE_FEE)
        model.add(limit, flow)
        model.add(balance[sender], flow, -1)
        model.add(balance[receiver], flow, _LINE_EFFICIENCY)
    return model.build(outlook.probability)


def _add_storage(
    model: Builder, balance: Ints, battery: Ints, weight: Floats, zones: list[str], times: list[str]
) -> None:
    """A battery in each region, which ends the day as full as it began."""
    hours = 24 / len(times)
    charge = model.columns.declare("charge", zones, times, lower=0)
    discharge = model.columns.declare("discharge", zones, times, lower=0, cost=weight * _BATTERY_WEAR)
    level = model.columns.declare("level", zones, times, lower=0)
    model.add(balance, charge, -1)
    model.add(balance, discharge)
    carry = model.rows.declare("carry", zones, times, lower=0, upper=0)
    model.add(carry, level)
    model.add(carry, np.roll(level, 1, axis=1), -1)
    model.add(carry, charge, -hours * _BATTERY_EFFICIENCY)
    model.add(carry, discharge, hours / _BATTERY_EFFICIENCY)
    power = model.rows.declare("battery_power", zones, times, upper=0)
    model.add(power, np.stack([charge, discharge]))
    model.add(power, battery[:, None], -1)
    energy = model.rows.declare("battery_energy", zones, times, upper=0)
    model.add(energy, level)
    model.add(energy, battery[:, None], -_BATTERY_HOURS)


def _outlook(scenarios: int, peak: Floats, periods: int, rng: np.random.Generator) -> _Outlook:
    """Each scenario has its own economy and weather, shared by the regions, and local noise on top."""
    windiness, sunniness = rng.uniform(0.25, 0.45, (peak.size, 1)), rng.uniform(0.6, 0.9, (peak.size, 1))
    hour = 24 * (np.arange(periods) + 0.5) / periods
    whole, local = (scenarios, 1, 1), (scenarios, peak.size, periods)
    profile = 0.6 + 0.2 * np.exp(-(((hour - 10) / 4) ** 2)) + 0.35 * np.exp(-(((hour - 19) / 3) ** 2))
    demand = peak[:, None] * profile * rng.lognormal(0, 0.08, whole) * rng.lognormal(0, 0.03, local)
    wind = np.clip(windiness * rng.lognormal(-0.1, 0.45, whole) * rng.lognormal(0, 0.25, local), 0.02, 0.95)
    daylight = np.where(np.abs(hour - 12) < 6, np.cos((hour - 12) * np.pi / 12), 0)
    solar = sunniness * daylight * rng.uniform(0.4, 1, whole) * rng.uniform(0.85, 1, local)
    thermal = np.broadcast_to(rng.uniform(0.85, 0.97, (scenarios, 4, peak.size, 1)), (scenarios, 4, *local[1:]))
    availability = np.concatenate([thermal, wind[:, None], solar[:, None]], axis=1)
    coal, gas = rng.lognormal(0, 0.15, scenarios), rng.lognormal(0, 0.3, scenarios)
    running = _RUNNING * np.column_stack([coal, gas, gas, np.ones((scenarios, 3))])
    likelihood = rng.uniform(0.5, 1.5, scenarios)
    return _Outlook(likelihood / likelihood.sum(), demand, availability, running)
