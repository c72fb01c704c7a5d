"""The linopy and PyPSA adapter, against what HiGHS puts into the same models."""

import pickle
from importlib import import_module

import numpy as np
import pytest

import decomp

linopy, pd = pytest.importorskip("linopy"), pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
QUIET = {"solver_name": "highs", "io_api": "direct", "output_flag": False}


def workshop(kind="min", **settings):
    """Masked entries, rows of each sense, a row without a bound, scaling, and a unique solution."""
    m, goods = linopy.Model(**settings), pd.Index(list("abcd"), name="good")
    x = m.add_variables(0, pd.Series([4, 5, 6, 7], goods), name="make", mask=pd.Series([1, 1, 0, 1], goods) > 0)
    spare = m.add_variables(name="spare", scaling=10)
    m.add_constraints(x.sum() + spare == 9, name="hours", scaling=0.5)
    m.add_constraints(
        x >= pd.Series([1, 0.5, 0, -np.inf], goods), name="orders", mask=pd.Series([1, 1, 0, 1], goods) > 0
    )
    m.add_constraints(-spare <= -2, name="reserve")
    cost = (pd.Series([3, -2, 1, -1], goods) * x).sum() + 0.25 * spare
    if "quadratic" in kind:
        cost = cost + (x * x).sum() + 0.5 * x.sel(good="a", drop=True) * spare + spare * spare
    m.add_objective(-cost if "max" in kind else cost, sense="max" if "max" in kind else "min", scaling=3)
    return m


@pytest.mark.parametrize("kind", ["min", "max", "quadratic", "quadratic max"])
def test_a_model_is_filled_in_as_by_its_own_solve(kind):
    ours, theirs = workshop(kind), workshop(kind)
    assert decomp.linopy.solve(ours) == theirs.solve(**QUIET) == (ours.status, ours.termination_condition)
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-6)
    for part in ("solution", "dual"):
        for name, expected in getattr(theirs, part).items():
            np.testing.assert_allclose(getattr(ours, part)[name], expected, atol=1e-5, err_msg=name)


def test_the_model_reports_its_solver_and_takes_another_later():
    """These are the calls that linopy makes on the adapter's stand-in for a solver."""
    m = workshop()
    decomp.linopy.solve(m, method="direct")
    result = m.solver_model
    assert (m.solver_name, result.method) == ("blockdecomp", "direct")
    assert result.value("make[b]") == m.solution["make"].sel(good="b") and "orders[a]" in result.row_names
    assert pickle.loads(pickle.dumps(result)).col_names == ["make[a]", "make[b]", "make[d]", "spare"]
    assert decomp.linopy.solve(m, warm_start=result) == m.solve(**QUIET) == ("ok", "optimal")


@pytest.mark.parametrize(
    ("change", "condition"),
    [
        (lambda m: m.add_constraints(m["make"].sum() >= 30), "infeasible"),
        (lambda m: m.add_variables(2, 1, name="crossed"), "infeasible"),
        (lambda m: m.add_objective(1 * m.add_variables(name="free"), overwrite=True), "unbounded"),
    ],
)
def test_no_optimum_leaves_no_stale_solution(change, condition):
    m = workshop()
    decomp.linopy.solve(m)
    change(m)
    assert decomp.linopy.solve(m) == ("warning", condition)
    with pytest.raises(AttributeError):
        m["make"].solution  # noqa: B018


def test_the_arguments_of_linopy_s_own_solve(capsys, tmp_path):
    m, usual = workshop("quadratic"), {"solver_name": "blockdecomp", "io_api": "direct", "progress": False}
    assert decomp.linopy.solve(m, solver_options={"max_iter": 1}, **usual) == ("ok", "iteration_limit")
    decomp.linopy.solve(m, log_fn=tmp_path / "log", log_to_console=False, output_flag=False, sanitize_zeros=True)
    assert "iterations of" in (tmp_path / "log").read_text() and "iterations of" not in capsys.readouterr().err
    decomp.linopy.solve(m, log_to_console=True)
    assert "iterations of" in capsys.readouterr().err
    for wrong, words in (({"solver_name": "gurobi"}, "with method"), ({"solver_options": {"threads": 2}}, "n_jobs")):
        with pytest.raises(ValueError, match=words):
            decomp.linopy.solve(m, **wrong)


def test_a_limit_is_no_optimum():
    assert decomp.linopy.solve(workshop("quadratic"), max_iter=1) == ("ok", "iteration_limit")


def test_a_model_without_constraints():
    m = linopy.Model()
    m.add_objective(2 * m.add_variables(1, 3, name="x"))
    assert decomp.linopy.solve(m) == ("ok", "optimal") and m.objective.value == pytest.approx(2)


def test_integer_and_binary_variables():
    m = linopy.Model()
    on, whole = m.add_variables(binary=True, name="on"), m.add_variables(0, integer=True, name="whole")
    cap = m.add_constraints(2 * whole + 4 * on <= 7.5)
    m.add_objective(3 * whole + 7 * on, sense="max", scaling=2)
    assert decomp.linopy.solve(m, time_limit=0) == ("warning", "time_limit")
    assert decomp.linopy.solve(m) == ("ok", "optimal")
    assert (m.objective.value, on.solution.item(), whole.solution.item()) == (10, 1, 1) and "dual" not in cap.data
    assert (m.solver.report.mip_gap, m.solver.report.dual_bound) == pytest.approx((0, 10))


def test_unit_commitment_in_pypsa():
    pypsa = pytest.importorskip("pypsa")
    n = pypsa.Network(snapshots=range(4))
    n.add("Bus", "town")
    n.add("Load", "demand", bus="town", p_set=[40, 60, 5, 50])
    n.add("Generator", "coal", bus="town", p_nom=100, p_min_pu=0.3, marginal_cost=20, committable=True)
    n.add("Generator", "gas", bus="town", p_nom=100, marginal_cost=70)
    assert decomp.linopy.optimize(n) == ("ok", "optimal")
    assert n.generators_t.status["coal"].tolist() == [1, 1, 0, 1] and n.objective == pytest.approx(150 * 20 + 5 * 70)


def test_what_it_cannot_solve_is_refused():
    m = workshop()
    m.add_sos_constraints(m.add_variables(0, 1, [pd.RangeIndex(3, name="k")], name="pick"), 1, "k")
    for model, words in ((m, "no SOS constraints.*pick"), (linopy.Model(), "no objective"), ([], "not list")):
        with pytest.raises(ValueError, match=words):
            decomp.linopy.solve(model)


@pytest.mark.parametrize("flag", [True, "auto"])
def test_sos_constraints_are_reformulated_on_request_and_then_restored(flag):
    m = linopy.Model()
    pick = m.add_variables(0, 1, [pd.RangeIndex(3, name="k")], name="pick")
    m.add_sos_constraints(pick, 1, "k")
    m.add_constraints(pick.sum() <= 2.5)
    m.add_objective((pd.Series([1, 3, 2]).rename_axis("k") * pick).sum(), sense="max")
    assert decomp.linopy.solve(m, reformulate_sos=flag) == ("ok", "optimal")
    assert pick.solution.values.tolist() == pytest.approx([0, 1, 0]) and m.objective.value == pytest.approx(3)
    assert list(m.variables) == list(m.variables.sos) == ["pick"]
    assert decomp.linopy.solve(workshop(), reformulate_sos=flag) == ("ok", "optimal")


@pytest.mark.parametrize("flag", [True, False])
def test_tiny_coefficients_are_cleaned_away_only_on_request(flag):
    ours, theirs = linopy.Model(), linopy.Model()
    for m in (ours, theirs):
        x = m.add_variables(0, 5, name="x")
        m.add_constraints(x <= 4)
        m.add_constraints(1e-11 * x >= 2e-11, scaling=1e11)
        m.add_objective(1 * x)
    assert decomp.linopy.solve(ours, sanitize_zeros=flag) == theirs.solve(sanitize_zeros=flag, **QUIET)
    assert ours.objective.value == pytest.approx(theirs.objective.value, abs=1e-7)


def storage(steps, scenarios):
    """A store over time in each scenario, with one size for all."""
    m, rng = linopy.Model(), np.random.default_rng(0)
    axes = [pd.RangeIndex(scenarios, name="scenario"), pd.RangeIndex(steps, name="time")]
    size, buy, level = m.add_variables(0, name="size"), *(m.add_variables(0, coords=axes, name=n) for n in "bl")
    demand, price = (buy.lower + rng.uniform(1, 5, buy.shape) for _ in range(2))
    m.add_constraints(level - 0.9 * level.roll(time=1) - buy == -demand)
    m.add_constraints(level <= size)
    m.add_objective((price * buy).sum() + 0.1 * steps * size)
    return m


@pytest.mark.parametrize(
    ("steps", "scenarios", "method", "words"),
    [(600, 1, "auto", "of the 600 time steps"), (5, 3, "auto", "3 blocks"), (5, 3, "benders", "")],
)
def test_coordinates_give_the_blocks(steps, scenarios, method, words):
    ours, theirs = storage(steps, scenarios), storage(steps, scenarios)
    assert decomp.linopy.solve(ours, method=method) == theirs.solve(**QUIET)
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-6)
    assert words in ours.solver_model.message


def test_a_warm_start_keeps_the_windows(monkeypatch):
    m = storage(600, 1)
    decomp.linopy.solve(m)
    monkeypatch.setattr("decomp.adapters.linopy.hinted_blocks", None)
    for _ in range(2):
        m.constraints["con0"].rhs = 1.02 * m.constraints["con0"].rhs
        assert decomp.linopy.solve(m, warm_start=m.solver_model) == ("ok", "optimal")
        assert "of the 600 time steps" in m.solver_model.message


def test_a_model_of_another_size_starts_cold(caplog):
    short, long = storage(5, 1), storage(6, 1)
    decomp.linopy.solve(short)
    assert decomp.linopy.solve(long, warm_start=short.solver_model) == ("ok", "optimal")
    assert "starts cold" in caplog.text


def test_what_reaches_across_scenarios_links_them():
    ours, theirs = storage(5, 3), storage(5, 3)
    for m in (ours, theirs):
        m.add_constraints(m["b"].sum("scenario") <= 12)
        u, v = (m["b"].isel(scenario=k, time=0, drop=True) for k in (0, 1))
        m.add_objective(u * u + u * v + v * v + m.objective.expression, overwrite=True)
    assert decomp.linopy.solve(ours) == theirs.solve(**QUIET)
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-6)
    assert ours.solver_model.col_block.max() == 3


def network(kind, hours=6):
    """Wind, gas, a battery and a cap on emissions. The wind that exists already gives the objective a constant."""
    pypsa, rng = pytest.importorskip("pypsa"), np.random.default_rng(1)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    if kind == "periods":
        n.investment_periods = [2030, 2040]
    count = len(n.snapshots)
    n.add("Carrier", ["AC", "wind", "gas"], co2_emissions=[0, 0, 1])
    n.add("Bus", ["north", "south"])
    n.add("Line", "line", bus0="north", bus1="south", x=0.1, r=0.01, s_nom=45)
    n.add("Load", "town", bus="south", p_set=rng.uniform(40, 80, count))
    wind = {"p_nom": 10, "p_nom_extendable": True, "capital_cost": 9 * hours, "p_max_pu": rng.uniform(0.1, 1, count)}
    n.add("Generator", "wind", bus="north", carrier="wind", marginal_cost=0.5, **wind)
    gas = {"marginal_cost": rng.uniform(40, 60, count), "marginal_cost_quadratic": 0.1 * (kind == "periods")}
    n.add("Generator", "gas", bus="south", carrier="gas", p_nom=90, **gas)
    n.add("StorageUnit", "battery", bus="south", p_nom=7, max_hours=2, efficiency_store=0.9, marginal_cost=0.3)
    if kind == "scenarios":
        n.set_scenarios({"calm": 0.3, "windy": 0.7})
        n.generators_t.p_max_pu["calm", "wind"] *= 0.7
    elif kind == "plain":
        n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=17 * hours)
    return n


@pytest.mark.parametrize("kind", ["plain", "scenarios", "periods"])
def test_a_network_gets_its_dispatch_prices_and_statistics(kind):
    """This fails if PyPSA renames `_window`, the private name from which the adapter takes the snapshots."""
    ours, theirs, seen = network(kind), network(kind), []

    def reserve(n, snapshots):
        seen.append((list(snapshots), snapshots.name, snapshots.names))
        n.model.add_constraints(n.model["Generator-p_nom"].sum() >= 20, name="reserve")

    arguments = {"multi_investment_periods": kind == "periods", "extra_functionality": reserve}
    assert decomp.linopy.optimize(ours, **arguments) == theirs.optimize(**arguments, **QUIET) == ("ok", "optimal")
    assert seen[0] == seen[1]
    assert kind != "periods" or "Generator-p[2040, 2030-01-01 00:00:00, gas]" in ours.model.solver_model.col_names
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.objective_constant == pytest.approx(theirs.objective_constant)
    tables = [lambda n: n.generators_t.p, lambda n: n.buses_t.marginal_price, lambda n: n.lines_t.p0]
    if kind == "plain":
        tables += [lambda n: n.global_constraints[["mu"]], lambda n: n.statistics.revenue("Generator").to_frame()]
    for table in tables:
        pd.testing.assert_frame_equal(table(ours), table(theirs), rtol=1e-4, atol=1e-3)


def test_many_stores_on_one_bus_get_a_block_each():
    ours, theirs = network("plain", 24), network("plain", 24)
    for n in (ours, theirs):
        n.add("StorageUnit", range(60), bus="south", p_nom=np.linspace(0.1, 1, 60), efficiency_store=0.9)
    assert decomp.linopy.optimize(ours) == theirs.optimize(**QUIET)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    result = ours.model.solver_model
    assert "time steps" not in result.message and result.col_block.max() > 60


def test_plants_that_live_for_one_period_leave_the_windows():
    ours, theirs = network("periods", 60), network("periods", 60)
    for n in (ours, theirs):
        n.generators.loc["gas", "marginal_cost_quadratic"] = 0
        for year in n.investment_periods:
            plants = {"p_nom": 5, "marginal_cost": np.arange(20, 30), "build_year": year, "lifetime": 5}
            n.add("Generator", range(10), suffix=f" of {year}", bus="south", **plants)
    arguments = {"multi_investment_periods": True}
    assert decomp.linopy.optimize(ours, **arguments) == theirs.optimize(**arguments, **QUIET)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert "of the 120 time steps" in ours.model.solver_model.message


@pytest.mark.parametrize("hours", [6, 300])
def test_the_result_knows_a_network_s_scenarios_whatever_the_blocks(hours):
    n = network("scenarios", hours)
    assert decomp.linopy.optimize(n) == ("ok", "optimal")
    result = n.model.solver_model
    assert ("time steps" in result.message) == (hours == 300)
    rows, columns = result.to_frame("rows"), result.to_frame("columns").set_index("name")
    assert columns.stage["Generator-p_nom[wind]"] == 0 and pd.isna(columns.scenario["Generator-p_nom[wind]"])
    for name, probability in (("calm", 0.3), ("windy", 0.7)):
        own = columns.query("scenario == @name")
        assert own.index.str.contains(name).all() and len(own) == columns.index.str.contains(name).sum()
        assert (own.probability == probability).all() and (own.stage == 1).all()
        assert list(result.block(name).col_names) == list(own.index)
        balance = rows[(rows.scenario == name) & rows.name.str.contains("nodal_balance.*south")]
        weighted = n.buses_t.marginal_price[name, "south"].to_numpy()
        assert balance.price.to_numpy() == pytest.approx(weighted / probability)


@pytest.mark.parametrize(("buses", "seed"), [(3, 22), (4, 10), (5, 14)])
def test_a_what_if_and_then_the_dispatch_with_its_capacities(buses, seed):
    """Plants that are not built get capacities of about 1e-7, and the others leave no room under the emission cap."""
    pytest.importorskip("pypsa")
    n = import_module("experiments.energy.expansion").build(buses, 240, seed=seed)
    decomp.linopy.optimize(n)
    first = n.model.solver_model
    n.loads_t.p_set.iloc[100, 0] *= 1.02
    assert decomp.linopy.optimize(n, warm_start=first) == ("ok", "optimal")
    assert n.model.solver_model.iterations <= first.iterations / 2
    n.optimize.fix_optimal_capacities()
    assert decomp.linopy.optimize(n) == ("ok", "optimal")
    result = n.model.solver_model
    assert result.iterations < 80
    # Without room, HiGHS calls some of these models infeasible, even where a point meets every row to 2e-10.
    for table in (n.generators, n.storage_units, n.links):
        table["p_nom"] += 1e-5
    n.lines["s_nom"] += 1e-5
    n.stores["e_nom"] += 1e-5
    assert n.optimize(**QUIET) == ("ok", "optimal") and result.objective == pytest.approx(n.objective, rel=1e-6)


@pytest.mark.parametrize("frozen", [False, True])
def test_an_integer_solve_leaves_no_earlier_prices(frozen):
    ours, theirs = network("plain"), network("plain")
    arguments = {"assign_all_duals": True, "model_kwargs": {"freeze_constraints": frozen}}
    decomp.linopy.optimize(ours, **arguments)
    theirs.optimize(**arguments, **QUIET)
    for n in (ours, theirs):
        n.generators.loc["gas", "committable"] = True
    decomp.linopy.optimize(ours, ours.snapshots[:4], **arguments)
    theirs.optimize(theirs.snapshots[:4], **arguments, **QUIET)
    assert (ours.buses_t.marginal_price["south"] != 0).tolist() == [False] * 4 + [True] * 2
    for table in (lambda n: n.buses_t.marginal_price, lambda n: n.lines_t.mu_upper, lambda n: n.global_constraints):
        pd.testing.assert_frame_equal(table(ours), table(theirs), rtol=1e-4, atol=1e-3)


def test_pypsa_s_own_arguments_and_defaults(caplog):
    n = network("plain")
    n.loads_t.p_set *= 10
    with import_module("pypsa").option_context("params.optimize.model_kwargs", {"freeze_constraints": True}):
        assert decomp.linopy.optimize(n, compute_infeasibilities=True, log_to_console=False)[1] == "infeasible"
        assert n.model.freeze_constraints and n.model.solver_model.message in caplog.messages
        assert decomp.linopy.optimize(n, rebuild=False)[1] == "infeasible"


def test_a_network_s_own_model_and_some_of_its_snapshots():
    n = network("plain")
    model = n.optimize.create_model(n.snapshots[:3])
    model.add_constraints(model["Generator-p_nom"].sum() >= 200, name="more")
    assert decomp.linopy.optimize(n, rebuild=False) == ("ok", "optimal")
    assert n.generators.p_nom_opt["wind"] == pytest.approx(200)
    with pytest.raises(ValueError, match="snapshots shapes a new model"):
        decomp.linopy.optimize(n, n.snapshots[:2], rebuild=False)
    n.loads_t.p_set *= 10
    assert decomp.linopy.optimize(n, n.snapshots[:2]) == ("warning", "infeasible")
