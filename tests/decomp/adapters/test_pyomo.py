"""The Pyomo solver, against what HiGHS puts into the same models."""

import numpy as np
import pytest

pyo = pytest.importorskip("pyomo.environ")
pytest.importorskip("decomp.pyomo")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def workshop(kind="min"):
    """A range, constants on both sides, a fixed and an unused variable, a block, and a unique solution."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(range(3), initialize=[3, -2, -1], mutable=True)
    m.make = pyo.Var(range(3), bounds=(0, 3))
    m.spare, m.unused, m.given = pyo.Var(), pyo.Var(), pyo.Var()
    m.given.fix(2)
    m.hours = pyo.Constraint(expr=sum(m.make.values()) + m.spare + 1 == 7 + m.given)
    m.shop = pyo.Block()
    m.shop.orders = pyo.Constraint(expr=(2, m.make[0] + 1, 9))
    m.shop.reserve = pyo.Constraint(expr=m.given * m.spare >= 5)
    m.off = pyo.Constraint(expr=m.spare**3 <= 0)
    m.off.deactivate()
    cost = sum(m.price[k] * m.make[k] for k in range(3)) + m.spare / 4 + 7
    if "quadratic" in kind:
        cost += sum((x - 1) ** 2 for x in m.make.values()) + m.make[0] * m.spare / 2 + m.spare**2
    m.cost = pyo.Objective(expr=-cost if "max" in kind else cost, sense="maximize" if "max" in kind else "minimize")
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def answer(m):
    used = [*m.make.values(), m.spare]
    duals = [m.dual[row] for row in m.component_data_objects(pyo.Constraint, active=True)]
    return [pyo.value(m.cost), *(v.value for v in used), *(m.rc[v] for v in used), *duals]


def solve(model, **arguments):
    return pyo.SolverFactory("blockdecomp").solve(model, **arguments)


@pytest.mark.parametrize("kind", ["min", "max", "quadratic", "quadratic max"])
def test_values_duals_and_reduced_costs(kind):
    ours, theirs = workshop(kind), workshop(kind)
    results = solve(ours)
    pyo.assert_optimal_termination(results)
    pyo.SolverFactory("highs").solve(theirs)
    assert answer(ours) == pytest.approx(answer(theirs), abs=1e-5)
    assert results.problem.upper_bound == pytest.approx(pyo.value(ours.cost)) and ours.unused.value is None


def test_a_solution_can_be_loaded_later():
    """This fails if Pyomo renames `_smap`, the one private name of its results that the adapter sets."""
    now, later = workshop(), workshop()
    solve(now)
    results = solve(later, load_solutions=False)
    assert later.spare.value is None
    later.solutions.load_from(results)
    assert answer(later) == answer(now)


def test_options_limits_and_the_log(capsys, tmp_path):
    m, solver = workshop("quadratic"), pyo.SolverFactory("blockdecomp", options={"method": "direct"})
    assert solver.available() and solver.has_capability("quadratic_objective")  # the private `_capabilities`
    assert solver.solve(m, timelimit=0).solver.termination_condition == "maxTimeLimit"
    solver.options["max_iter"] = 1
    assert solver.solve(m).solver.termination_condition == "maxIterations"
    capsys.readouterr()
    pyo.assert_optimal_termination(solver.solve(m, tee=True, logfile=tmp_path / "log", options={"max_iter": 99}))
    assert "iterations of direct" in (log := (tmp_path / "log").read_text()) and capsys.readouterr().out == log
    assert solver.result.value("make[1]") == m.make[1].value
    pyo.assert_optimal_termination(solver.solve(m, warmstart=True, options={"max_iter": 99}))
    for wrong, words in (({"options": {"mipgap": 1}}, "no option 'mipgap'"), ({"tol": 1e-6}, "go in options")):
        with pytest.raises(ValueError, match=words):
            solver.solve(m, **wrong)


def test_the_arguments_of_pyomo_s_other_solvers(capsys):
    m = workshop("quadratic")
    solver = pyo.SolverFactory("blockdecomp", executable=None, solver_options={"max_iter": 1})
    with pytest.raises(RuntimeError, match="no optimum: iteration_limit"):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)
    solver.solve(m, solver_options={"max_iter": 99}, report_timing=True, raise_exception_on_nonoptimal_result=True)
    assert "seconds: total" in capsys.readouterr().out
    with pytest.raises(ValueError, match="leave out executable"):
        pyo.SolverFactory("blockdecomp", executable="cbc").solve(m)


@pytest.mark.parametrize(
    ("change", "condition"),
    [
        (lambda m: m.spare.setlb(99), "infeasible"),
        (lambda m: m.make[0].setlb(4), "infeasible"),
        (lambda m: m.add_component("constant", pyo.Constraint(expr=m.given <= 1)), "infeasible"),
        (lambda m: m.cost.set_value(m.unused), "unbounded"),
    ],
)
def test_no_optimum_loads_nothing(change, condition):
    change(m := workshop())
    results = solve(m)
    assert results.solver.termination_condition is pyo.TerminationCondition(condition) and m.spare.value is None
    assert results.solver.status is pyo.SolverStatus.warning and results.problem.sense is pyo.minimize


@pytest.mark.parametrize("by_bounds", [False, True])
@pytest.mark.parametrize(("excess", "condition"), [(0, "optimal"), (3e-9, "optimal"), (1e-6, "infeasible")])
def test_fixed_variables_may_miss_their_rows_by_rounding(by_bounds, excess, condition, caplog):
    m = pyo.ConcreteModel()
    m.x, m.y, m.rest = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.total = pyo.Constraint(expr=m.x + m.y == 0.3)
    m.room = pyo.Constraint(expr=0.3 - m.x - m.y - m.rest >= 0)
    m.cost = pyo.Objective(expr=m.x - m.rest)
    for variable, value in ((m.x, 0.1), (m.y, 0.2 + excess)):
        variable.bounds = value, value
        if not by_bounds:
            variable.fix(value)
    assert solve(m).solver.termination_condition == condition
    assert ("by 3.0e-09" in caplog.text) == (excess == 3e-9)


@pytest.mark.parametrize(("most", "factor"), [(1e-9, 1), (1, 1e-9)])
def test_a_model_or_a_row_in_tiny_units_is_not_excused(most, factor):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, most))
    m.need = pyo.Constraint(expr=factor * m.x >= 2e-9)
    assert solve(m).solver.termination_condition == "infeasible"


def test_zero_coefficients_and_constant_rows():
    m = workshop()
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.idle, m.stale, m.free = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, 2), initialize=0), pyo.Var()
    m.whole = pyo.Var(domain=pyo.Integers, bounds=(1 + 2e-16, 1.5))
    m.cost.expr += m.zero * (m.idle + m.whole)
    m.loose = pyo.Constraint(expr=m.spare + m.zero * (m.stale + m.free) <= 50)
    m.always, m.met = pyo.Constraint(expr=pyo.Constraint.Feasible), pyo.Constraint(expr=m.given <= 2)
    results = solve(m)
    assert [v.value for v in (m.idle, m.stale, m.whole, m.free, m.unused)] == [1, 1, 1, 0, None]
    assert pyo.value(m.cost) == pytest.approx(results.problem.upper_bound)
    assert m.dual[m.always] == m.dual[m.met] == 0


def test_a_block_can_be_solved_alone():
    m = workshop()
    m.shop.cost = pyo.Objective(expr=m.spare + m.make[0])
    pyo.assert_optimal_termination(solve(m.shop))
    assert [m.spare.value, m.make[0].value] == pytest.approx([2.5, 1]) and m.make[1].value is None


def test_models_that_lack_a_part():
    m = workshop()
    m.cost.deactivate()
    pyo.assert_optimal_termination(solve(m))
    assert m.spare.value >= 2.5 - 1e-6
    m.cost.activate()
    for variable, value in zip([*m.make.values(), m.spare], [1, 1, 1, 5], strict=True):
        variable.fix(value)
    assert solve(m).problem.upper_bound == pytest.approx(8.25)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.make[1].fix(None), r"make\[1\] is fixed, but has no value"),
        (lambda m: m.off.activate(), "constraint off is nonlinear"),
        (lambda m: m.shop.reserve.set_value(m.spare * m.make[0] <= 1), "constraint shop.reserve is nonlinear"),
        (lambda m: m.cost.set_value(pyo.exp(m.spare)), "objective cost is neither"),
        (lambda m: m.cost.set_value(-(m.spare**2)), r"not convex.*\(spare\)"),
        (lambda m: setattr(m.spare, "domain", pyo.RangeSet(0, 8, 2)), "but spare is neither"),
        (lambda m: m.shop.add_component("one", pyo.SOSConstraint(var=m.make, sos=1)), "shop.one is a SOSConstraint"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.spare)), "cost and other are both active"),
    ],
)
def test_what_it_cannot_solve_is_refused(change, words):
    change(m := workshop())
    with pytest.raises(ValueError, match=words):
        solve(m)


def district():
    solph, pd, rng = pytest.importorskip("oemof.solph"), pytest.importorskip("pandas"), np.random.default_rng(0)
    system = solph.EnergySystem(timeindex=pd.date_range("2030-01-01", periods=6, freq="h"), infer_last_interval=True)
    power, parts, Flow = solph.Bus(label="power"), solph.components, solph.Flow
    sun = Flow(fix=rng.uniform(0, 1, 6), nominal_capacity=solph.Investment(ep_costs=90))
    battery = {"nominal_capacity": 3, "inflow_conversion_factor": 0.9, "loss_rate": 0.01}
    system.add(
        power,
        parts.Source(label="grid", outputs={power: Flow(variable_costs=rng.uniform(30, 90, 6))}),
        parts.Source(label="sun", outputs={power: sun}),
        parts.Sink(label="town", inputs={power: Flow(fix=rng.uniform(0.5, 1, 6), nominal_capacity=10)}),
        parts.Sink(label="spill", inputs={power: Flow(variable_costs=1)}),
        parts.GenericStorage(label="battery", inputs={power: Flow()}, outputs={power: Flow()}, **battery),
    )
    return solph.Model(system)


def test_oemof_s_own_results():
    from oemof.solph import processing

    model = district()
    model.receive_duals()
    ours, theirs = model.solve(solver="blockdecomp", cmdline_options={"tol": 1e-9}), district().solve(solver="highs")
    for key in ("objective", "flow", "invest", "storage_content"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-5, err_msg=key)
    assert processing.meta_results(model)["objective"] == ours["objective"]
    prices = processing.convert_keys_to_strings(processing.results(model))["power", "None"]["sequences"]["duals"]
    assert prices.abs().max() == pytest.approx(max(abs(model.dual[row]) for row in model.BusBlock.balance.values()))


def test_oemof_reports_an_ending_without_an_optimum():
    with pytest.raises(RuntimeError, match="maxTimeLimit"):
        district().solve(solver="blockdecomp", cmdline_options={"time_limit": 0})


def test_an_extensive_form_of_mpi_sppy():
    extensive = pytest.importorskip("mpisppy.opt.ef")
    from mpisppy.utils import sputils

    def newsvendor(name):
        m = pyo.ConcreteModel()
        m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 10 + 10 * int(name[-1])))
        m.stock = pyo.Constraint(expr=m.sold <= m.order)
        m.cost = pyo.Objective(expr=2 * m.order - 5 * m.sold)
        sputils.attach_root_node(m, 2 * m.order, [m.order])
        m._mpisppy_probability = 1 / 4
        return m

    ours, theirs = (
        extensive.ExtensiveForm({"solver": name}, [f"scen{k}" for k in range(4)], newsvendor)
        for name in ("blockdecomp", "highs")
    )
    for form in (ours, theirs):
        pyo.assert_optimal_termination(form.solve_extensive_form())
    assert ours.get_objective_value() == pytest.approx(theirs.get_objective_value())
    assert ours.get_root_solution() == pytest.approx(theirs.get_root_solution(), abs=1e-5)


def test_integer_and_binary_variables():
    m = pyo.ConcreteModel()
    m.on, m.whole = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.cap = pyo.Constraint(expr=2 * m.whole + 4 * m.on <= 7.5)
    m.gain = pyo.Objective(expr=3 * m.whole + 7 * m.on, sense=pyo.maximize)
    m.dual, solver = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.SolverFactory("blockdecomp")
    stopped = solver.solve(m, timelimit=0, load_solutions=False)
    assert (stopped.solver.termination_condition, len(stopped.solution)) == ("maxTimeLimit", 0)
    results = solver.solve(m)
    assert (m.on.value, m.whole.value, len(m.dual)) == (1, 1, 0)
    assert (results.problem.lower_bound, results.problem.upper_bound) == (10, 10)
    m.on.domain, m.whole.domain = pyo.UnitInterval, pyo.NonNegativeReals
    assert solver.solve(m, warmstart=True).problem.upper_bound == pytest.approx(12.25)


def test_an_infeasible_solve_does_not_lose_the_last_optimum():
    m, solver = workshop(), pyo.SolverFactory("blockdecomp")
    solver.solve(m)
    total = sum(m.component_data_objects(pyo.Var))
    m.absurd = pyo.Constraint([-1, 1], rule=lambda _, sign: sign * total >= 1)
    assert solver.solve(m, warmstart=True, load_solutions=False).solver.termination_condition == "infeasible"
    m.absurd.deactivate()
    solver.solve(m, warmstart=True)
    assert solver.result.status == "optimal" and solver.result.iterations == 0


def test_a_limit_that_leaves_no_integer_point_is_a_status():
    m = workshop()
    m.make.domain = pyo.Integers
    assert solve(m, timelimit=0).solver.termination_condition == "maxTimeLimit" and m.spare.value is None


@pytest.mark.parametrize("method", ["benders", "dqa"])
def test_a_method_that_is_asked_for_by_name_gets_blocks(method):
    """A newsvendor orders at 2 and sells at 5. With demands of 1 to 40, the best order is 24 or 25."""
    m = pyo.ConcreteModel()
    m.order, m.sell = pyo.Var(bounds=(0, 99)), pyo.Var(range(1, 41), bounds=lambda _, demand: (0, demand))
    m.stock = pyo.Constraint(range(1, 41), rule=lambda _, k: m.sell[k] <= m.order)
    m.profit = pyo.Objective(expr=5 * sum(m.sell.values()) / 40 - 2 * m.order, sense="maximize")
    solver = pyo.SolverFactory("blockdecomp", method=method)
    pyo.assert_optimal_termination(solver.solve(m))
    assert pyo.value(m.profit) == pytest.approx(37.5, rel=1e-5) and solver.result.row_block.max() == 40
