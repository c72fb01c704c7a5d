"""The worked examples run, draw their pictures, and print what the manual says."""

import runpy

import numpy as np
import pytest

from tests.files import EXAMPLES
from tests.integer_cases import assert_solved
from tests.support import assert_optimal, highs


@pytest.fixture
def run(tmp_path, capsys):
    def example(name):
        answer = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](tmp_path / "picture.png")
        assert (tmp_path / "picture.png").stat().st_size > 10_000
        assert capsys.readouterr().out in (EXAMPLES.parent / "docs/guides/examples.md").read_text(encoding="utf-8")
        return answer

    return example


def test_energy_planning(run):
    program, plans = run("energy_planning")
    (_, neutral), (_, wary) = plans.values()
    assert neutral.expected == pytest.approx(highs(program.problem)[1], rel=1e-7)
    assert wary.expected > neutral.expected and wary.cost.max() < neutral.cost.max()


def test_facility_location(run):
    program, result = run("facility_location")
    p = program.problem
    built = p.replace(lower=np.where(p.integer, result.x, p.lower), upper=np.where(p.integer, result.x, p.upper))
    assert_solved(p, result, highs(built)[1])


def test_pypsa_dispatch(run):
    pytest.importorskip("pypsa")
    network = run("pypsa_dispatch")
    cost = network.objective
    network.model.solve("highs", output_flag=False)
    assert cost == pytest.approx(network.model.objective.value, rel=1e-7)


def test_multicommodity_flow(run):
    blocks, result = run("multicommodity_flow")
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
