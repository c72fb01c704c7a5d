import csv
import runpy

import numpy as np
import pytest

import decomp
from decomp.io.matpower import read_tables
from decomp.io.solution import write_solution
from decomp.models import PowerFlow
from tests.files import EXAMPLES
from tests.nonlinear_cases import assert_kkt
from tests.support import cases, needs_data

PUBLIC = cases("opf")
SMALLER = [name for name, case in PUBLIC.items() if int(case["buses"]) <= 793]


@pytest.fixture
def case():
    """The example, with a phase shifter and a lossy shunt so that every term of the equations counts."""
    tables = read_tables(EXAMPLES / "three_areas.m")[0]
    tables["branch"][13, 8:10] = 1.02, -3
    tables["bus"][2, 4] = 5
    return tables


def cost(case):
    result = decomp.solve(PowerFlow(case))
    assert result.status == "optimal"
    return result.objective


def test_derivatives_are_exact(case):
    case["gencost"] = np.array([[2, 0, 0, 4, 1e-4, 0.01, 20, 5], [1, 0, 0, 2, 0, 0, 100, 3000]] * 5)
    assert not PowerFlow(case).check_derivatives()


def test_the_dispatch_obeys_kirchhoff_and_the_limits(case):
    problem = PowerFlow(case)
    result = decomp.solve(problem)
    assert_kkt(problem, result)
    buses, generators, branches = problem.dispatch(result)
    voltage = dict(zip(buses["bus"], buses["vm"] * np.exp(1j * np.radians(buses["va"])), strict=True))
    surplus = {b[0]: -(b[2] + 1j * b[3]) - (b[4] - 1j * b[5]) * abs(voltage[b[0]]) ** 2 for b in case["bus"]}
    for bus, p, q in zip(generators["bus"], generators["pg"], generators["qg"], strict=True):
        surplus[bus] += p + 1j * q
    for k, (start, end, r, x, b, rating, _, _, tap, shift, *_) in enumerate(case["branch"]):
        ends = np.array([voltage[start] / ((tap or 1) * np.exp(1j * np.radians(shift))), voltage[end]])
        power = 100 * ends * np.conj((ends - ends[::-1]) / (r + 1j * x) + 0.5j * b * ends)
        assert power == pytest.approx([branches["p" + e][k] + 1j * branches["q" + e][k] for e in "ft"])
        assert abs(power).max() <= rating + 1e-4
        surplus[start] -= power[0]
        surplus[end] -= power[1]
    assert max(map(abs, surplus.values())) < 1e-4


def test_a_price_is_the_cost_of_one_more_megawatt(case):
    problem = PowerFlow(case)
    result = decomp.solve(problem)
    case["bus"][4, 2] += 0.1
    assert (cost(case) - result.objective) / 0.1 == pytest.approx(problem.dispatch(result).buses["price"][4], rel=1e-3)


def test_piecewise_and_reactive_costs(case):
    case["gencost"][:, 4] = 0
    linear = cost(case)
    slope, level = case["gencost"][:, 5:].T
    points = [[1, 0, 0, 3, 0, b, 400, b + 400 * a, 500, b + 900 * a] for a, b in zip(slope, level, strict=True)]
    assert cost({**case, "gencost": points}) == pytest.approx(linear)
    assert cost({**case, "gencost": [*case["gencost"], *[[2, 0, 0, 1, 7, 0, 0]] * 5]}) == pytest.approx(linear + 35)


def test_what_is_out_of_service_or_unlimited_is_left_out(case):
    before = cost(case)
    extra = {
        "bus": [99, 4, 50, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        "gen": [21, 0, 0, 99, -99, 1, 100, 0, 999, 0],
        "gencost": [2, 0, 0, 3, 0, 1, 500],
        "branch": [11, 21, 0, 0.01, 0, 0, 0, 0, 0, 0, 0, -30, 30],
    }
    assert cost({**case, **{name: [row, *case[name]] for name, row in extra.items()}}) == pytest.approx(before)
    case["branch"][:, 11:] = 0
    assert cost(case) == pytest.approx(before)
    case["branch"][:, 5] = 0
    assert cost(case) < 0.9 * before


def test_each_island_gets_a_reference_angle(case):
    case["branch"][[12, 13], 10] = 0
    problem = PowerFlow(case)
    assert_kkt(problem, decomp.solve(problem))
    assert np.sum(problem.outline.lower == problem.outline.upper) == 2


def two_buses(gen, gencost, load=0, rating=0, resistance=0):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 1, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]
    branch = [[1, 2, resistance, 0.01, 0, rating, 0, 0, 0, 0, 1, -360, 360]]
    gen = [[bus, 0, 0, qmax, qmin, 1, 100, 1, pmax, pmin] for bus, qmax, qmin, pmax, pmin in gen]
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


def with_load(qmax, qmin):
    gen = [(1, 200, -200, 200, 0), (2, qmax, qmin, 0, -100)]
    return two_buses(gen, [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 50, 0]], rating=50, resistance=0.001)


def test_a_dispatchable_load_keeps_its_power_factor():
    assert cost(with_load(0, -100)) == pytest.approx(-1409.4565, abs=1e-3)  # as PYPOWER finds
    problem = PowerFlow(with_load(40, 0))
    units = problem.dispatch(decomp.solve(problem)).generators
    assert units["pg"][1] < -40 and units["qg"][1] == pytest.approx(-0.4 * units["pg"][1])
    assert not problem.check_derivatives()
    with pytest.warns(UserWarning, match="row 2 of gen: .* reactive power is free"):
        assert cost(with_load(40, -40)) == pytest.approx(-1998.95, abs=0.05)


def test_every_reference_bus_keeps_its_angle():
    case = two_buses([(1, 99, -99, 200, 0), (2, 99, -99, 200, 0)], [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 50, 0]], load=100)
    case["bus"][1][1], case["bus"][1][8] = 3, -0.1
    sent = 100 * 1.1**2 * np.sin(np.radians(0.1)) / 0.01  # the most that the line carries at that angle
    assert cost(case) == pytest.approx(10 * sent + 50 * (100 - sent))


def priced(points, limits=(100, 0)):
    return two_buses([(1, 99, -99, *limits)], [[1, 0, 0, len(points) // 2, *points]], load=50)


@pytest.mark.parametrize(
    ("points", "limits", "expected"),
    [
        ([0, 0, 33.33, 333.33, 66.67, 666.67, 100, 1000], (100, 0), 500),
        ([0, 0, 13.33, 133.33, 26.67, 266.67, 40, 400, 100, 1600], (100, 0), 600),
        ([0, 0, 50, 499.99, 100, 1000], (100, 0), 499.99),
        ([0, 0, 0, 0, 40, 400, 40, 400, 100, 1600, 100, 1600], (100, 0), 600),
        ([50, 700, 50, 700, 50, 700], (50, 50), 700),
    ],
)
def test_rounded_and_repeated_points(points, limits, expected):
    case = priced(points, limits)
    case["gen"].append([2, 0, 0, 99, -99, 1, 100, 1, 100, -100 * (limits[0] == limits[1])])
    case["gencost"].append([2, 0, 0, 2, 30, 0] + [0] * (len(points) - 2))
    assert cost(case) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([0, 0, 50, 503, 100, 1000], "not convex"),
        ([0, 0, 33.33, 334.33, 66.67, 666.67, 100, 1000], "not convex"),
        ([0, 0, 50, 400, 50, 500, 100, 1500], "two values for one output"),
        ([50, 700, 50, 700], "rising outputs"),
        ([0, 0, 60, 600, 50, 700], "rising outputs"),
    ],
)
def test_points_that_rounding_does_not_explain(points, words):
    with pytest.raises(ValueError, match=f"row 1 of gencost: .*{words}"):
        PowerFlow(priced(points))


@pytest.mark.parametrize("areas", [None, 1, 2, 5, 12])
@pytest.mark.parametrize("preconditioner", ["partition", "replicate"])
def test_any_areas_give_the_same_cost(case, areas, preconditioner):
    problem = PowerFlow(case, areas)
    assert set(problem.col_block) == set(range(1, 1 + (areas or 3)))
    result = decomp.solve(problem, "approximate-newton", preconditioner=preconditioner)
    assert_kkt(problem, result)
    assert result.objective == pytest.approx(cost(case), rel=2e-6)
    assert sum(record.inner_iterations for record in result.history) == result.info["gmres_iterations"]


def test_the_solution_file_has_prices(case, tmp_path):
    problem = PowerFlow(case)
    write_solution(problem, result := decomp.solve(problem), tmp_path / "out.csv")
    values = {row["name"]: row["value"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())}
    assert float(values["price[21]"]) == problem.dispatch(result).buses["price"][4]


def test_the_worked_example(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "power_flow.py"))["main"](tmp_path / "prices.png")
    assert "optimal: 16723.1" in capsys.readouterr().out
    assert (tmp_path / "prices.png").stat().st_size > 10_000


def assert_published(name, method, areas=None):
    result = decomp.solve(decomp.read(PUBLIC[name]["paths"][0], areas=areas), method)
    assert result.status == "optimal"
    assert f"{result.objective:.4e}" == PUBLIC[name]["optimum"]


@needs_data
@pytest.mark.parametrize("name", PUBLIC)
def test_direct_matches_the_published_digits(name):
    assert_published(name, "direct")


@needs_data
@pytest.mark.parametrize("name", SMALLER)
def test_approximate_newton_matches_them_in_three_areas(name):
    assert_published(name, "approximate-newton", 3)
