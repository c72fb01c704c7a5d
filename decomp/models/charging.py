"""Charging electric vehicles within a grid's limits: one block per vehicle, joined by thousands of linking rows."""

from itertools import product

import numpy as np
import scipy.sparse as sp

from decomp.models.builder import Names, numbered
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints
from qp.problem import Problem
from qp.settings import require_count

_STAYS = ("work", "errand", "home")
_SITES_ON_A_FEEDER = 10
_SITE_MARGIN, _FEEDER_MARGIN = (1.1, 1.6), 1.25  # of a limit over the load that even charging would cause


def vehicle_charging(vehicles: int = 40, sites: int = 10, periods: int = 24, *, seed: int = 0) -> BlockProblem:
    """Charge each vehicle over a day from 8:00, at the least cost of energy and of wear on its battery.

    A vehicle stays at work, at an errand and at home, each a site of its own choice. By the end of a stay it must
    have taken the energy for its next trip, and no more than its battery holds. Wear grows with the square of the
    power, so the problem is a strongly convex QP. Each site, and each feeder of ten sites, has a limit in each period.
    The limits leave a little room above even charging, so the problem is feasible and the cheap hours fill up.
    """
    require_count("vehicles", vehicles, 1)
    require_count("sites", sites, 1)
    require_count("periods", periods, 6)
    rng = np.random.default_rng(seed)
    hours, period = 24 / periods, np.arange(periods)
    leaves_work = rng.integers(periods // 4, periods * 5 // 12 + 1, (vehicles, 1))
    comes_home = leaves_work + rng.integers(1, periods // 6 + 1, (vehicles, 1))
    stay = (period >= leaves_work).astype(int) + (period >= comes_home)
    site = np.take_along_axis(rng.integers(sites, size=(vehicles, len(_STAYS))), stay, axis=1)
    rating = np.take_along_axis(rng.choice([3.7, 7.4, 11.0], (vehicles, len(_STAYS))), stay, axis=1)  # kW
    even = np.broadcast_to(rng.uniform(10, 45, (vehicles, 1)) / 24, stay.shape)  # the day's kWh, spread over it

    vehicle, stays, moment = np.nonzero(stay[:, None, :] <= np.arange(len(_STAYS))[:, None])
    places = vehicle * len(_STAYS) + stays, vehicle * periods + moment
    taken = sp.csr_array((np.full(vehicle.size, hours), places), (vehicles * len(_STAYS), stay.size))
    usual = taken @ even.ravel()
    least = usual * np.where(np.arange(usual.size) % len(_STAYS) == len(_STAYS) - 1, 1.0, rng.random(usual.size))
    feeders = -(-sites // _SITES_ON_A_FEEDER)
    drawn = sp.vstack([_load(site, sites), _load(site // _SITES_ON_A_FEEDER, feeders)], format="csr")
    margin = np.append(rng.uniform(*_SITE_MARGIN, sites), np.full(feeders, _FEEDER_MARGIN)).repeat(periods)
    limit = margin * (drawn @ even.ravel()) + 1.0

    times = numbered("t", periods)
    links = [f"limit[{at},{t}]" for at, t in product(numbered("site", sites) + numbered("feeder", feeders), times)]
    problem = Problem(
        np.tile(hours * _tariff(8 + hours * period), vehicles),
        sp.vstack([drawn, taken], format="csr"),
        np.append(np.full(limit.size, -np.inf), least),
        np.append(limit, usual + rng.uniform(5, 20, usual.size)),
        0.0,
        rating.ravel(),
        sp.diags_array(np.repeat(hours * rng.uniform(0.01, 0.04, vehicles), periods), format="csr"),
        row_names=Names(links, [f"energy[{name}]" for name in _STAYS], vehicles),
        col_names=Names([], [f"power[{t}]" for t in times], vehicles),
    )
    nodes = np.arange(1, vehicles + 1)
    return BlockProblem(problem, np.append(np.zeros(limit.size, int), nodes.repeat(len(_STAYS))), nodes.repeat(periods))


def _load(place: Ints, places: int) -> sp.csr_array:
    """The matrix that adds up the power drawn at each place in each period."""
    periods = place.shape[1]
    rows = (place * periods + np.arange(periods)).ravel()
    return sp.csr_array((np.ones(rows.size), (rows, np.arange(rows.size))), (places * periods, rows.size))


def _tariff(hour: Floats) -> Floats:
    """The price of a kWh: lowest in the early morning, with a dip at noon and a peak in the evening."""
    return 0.25 + 0.08 * np.cos((hour - 17) * np.pi / 12) + 0.05 * np.cos((hour - 19) * np.pi / 6)
