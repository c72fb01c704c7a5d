"""The drivers that pivot, on stochastic PyPSA networks: free columns, steep penalties and scarce feasible points."""

import numpy as np
import pytest

pypsa, adapter = pytest.importorskip("pypsa"), pytest.importorskip("decomp.linopy")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def network(seed, shedding=True, heat=True, hours=24, scenarios=4):
    """Power, hydrogen and heat at one place, with a cap on the gas."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(range(hours))
    n.snapshot_weightings.loc[:, :] = 7.0
    years, free = 7 * hours / 8760, {"p_nom_extendable": True}
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("Bus", ["power", "H2"])
    n.add("Load", "power", bus="power", p_set=8000 * rng.uniform(0.7, 1.3, hours))
    for name, cost, power in (("wind", 105e3, 3), ("solar", 42e3, 6)):
        profile = (rng.random(hours) ** power).round(2)
        n.add("Generator", name, bus="power", p_max_pu=profile, capital_cost=cost * years, marginal_cost=0.01, **free)
    n.add("Generator", "gas", bus="power", carrier="gas", capital_cost=47e3 * years, marginal_cost=75, **free)
    n.add("Generator", "old", bus="power", p_nom=2000, p_nom_max=2000, capital_cost=9e4 * years, **free)
    if shedding:
        n.add("Generator", "shed", bus="power", sign=1e-3, p_nom=1e9, marginal_cost=100)
    n.add("Store", "H2", bus="H2", e_nom_extendable=True, e_cyclic=True, capital_cost=150 * years)
    n.add("Link", "in", bus0="power", bus1="H2", efficiency=0.65, capital_cost=110e3 * years, **free)
    n.add("Link", "out", bus0="H2", bus1="power", efficiency=0.5, capital_cost=60e3 * years, **free)
    if heat:
        n.add("Bus", ["heat", "tank"])
        n.add("Load", "heat", bus="heat", p_set=12000 * rng.uniform(0.5, 1.5, hours))
        n.add("Link", "pump", bus0="power", bus1="heat", efficiency=2.5, capital_cost=230e3 * years, **free)
        n.add("Link", "rod", bus0="power", bus1="heat", efficiency=0.99, capital_cost=7e3 * years, **free)
        n.add("Link", ["fill", "draw"], bus0=["heat", "tank"], bus1=["tank", "heat"], efficiency=0.9, **free)
        n.add("Store", "tank", bus="tank", e_nom_extendable=True, standing_loss=0.01, capital_cost=200 * years)
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=1000 * hours)
    n.set_scenarios({f"s{k}": 1 / scenarios for k in range(scenarios)})
    for scenario in n.scenarios:
        n.generators_t.p_max_pu.loc[:, [scenario]] *= rng.uniform(0.7, 1)
        n.loads_t.p_set.loc[:, [scenario]] *= rng.uniform(0.9, 1.15)
    return n


def solved(model, method, **options):
    expected = model.solve("highs", io_api="direct", output_flag=False)[1], model.objective.value
    assert adapter.solve(model, method=method, n_jobs=1, **options)[1] == expected[0]
    assert expected[0] != "optimal" or model.objective.value == pytest.approx(expected[1], rel=1e-5)
    assert "presolve" in model.solver_model.timings
    return model.solver_model


def test_benders_does_not_creep_along_the_price_of_shedding_and_starts_warm():
    model = network(0).optimize.create_model()
    cold = solved(model, "benders")
    assert cold.iterations < 400
    balance = model.constraints["Bus-nodal_balance"]
    balance.rhs = balance.rhs.where(balance.rhs.snapshot != 3, 1.02 * balance.rhs)
    assert solved(model, "benders", warm_start=cold).iterations < cold.iterations / 2


def test_dantzig_wolfe_takes_blocks_that_are_unbounded():
    solved(network(2, shedding=False, heat=False).optimize.create_model(), "dantzig-wolfe")


def test_proofs_find_their_way_back_through_presolve():
    model = network(0, shedding=False, heat=False).optimize.create_model()
    model.objective -= 10 * model["Store-e_nom"].sum()
    assert [solved(model, method).status for method in ("benders", "dantzig-wolfe")] == ["unbounded"] * 2
    model.add_constraints(model["Generator-p_nom"] <= 9000)
    assert [solved(model, method).status for method in ("benders", "dantzig-wolfe")] == ["infeasible"] * 2
