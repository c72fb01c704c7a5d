import csv
import dataclasses

import numpy as np
import pytest

import decomp
from decomp.models import telecom
from experiments.__main__ import main
from experiments.colombo.correctors import Rejections
from experiments.colombo.warm_start import lower_bound
from experiments.framework import all_or_some, catalogue, published, reference_optimum
from tests.support import needs_data

GENERATED = [f"gossis-table-{number}" for number in ("5.1", "5.4", "5.7", "5.8", "6.1")]
GENERATED += ["gossis-figure-5.2", "gossis-figure-drivers", "colombo-table-5.2", "colombo-table-5.4"]
PUBLIC = ["colombo-table-4.4", "colombo-figure-4.1", "colombo-table-5.1"]


@pytest.mark.parametrize("name", GENERATED + [pytest.param(name, marks=needs_data) for name in PUBLIC])
def test_a_quick_run_writes_all_that_it_announces(name, tmp_path):
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    for output in catalogue()[name].titles:
        if "figure" in output:
            assert (tmp_path / f"{output}.png").read_bytes().startswith(b"\x89PNG")
            continue
        rows = list(csv.DictReader((tmp_path / f"{output}.csv").read_text().splitlines()))
        assert any(heading.startswith("published") for heading in rows[0])
        assert not any("failed" in cell for row in rows if row.get("settings") != "as printed" for cell in row.values())


@pytest.mark.parametrize("name", ["conejo-table-generated", "gossis-table-subsolvers"])
def test_the_tables_beyond_the_papers_need_no_data(name, tmp_path, monkeypatch):
    monkeypatch.setenv("DECOMP_DATA", str(tmp_path / "nothing"))
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len(rows) >= 3 and all(float(row["objective error"]) < 1e-5 for row in rows)


def test_every_table_and_figure_of_the_two_theses_is_listed():
    last = {"gossis-table-5": 9, "gossis-table-6": 2, "colombo-table-4": 5, "colombo-table-5": 4, "colombo-figure-4": 3}
    names = {f"{stem}.{k}" for stem, count in last.items() for k in range(1, count + 1)}
    assert names | {f"gossis-figure-5.{k}" for k in range(2, 8)} <= set(catalogue())


def test_colombos_lines_add_up_to_his_printed_totals():
    lines = published("colombo-4.4")
    totals = {"HO-0": (2047, 4169), "HO-4": (1289, 7608), "HO-inf": (1139, 13699), "dHO": (1445, 5717)}
    assert len(lines) == 101
    for kind, printed in totals.items():
        assert tuple(sum(line[f"{kind} {what}"] for line in lines) for what in ("iterations", "backsolves")) == printed


def test_the_telecom_bound_holds_for_any_multipliers_and_is_tight_at_the_optimum():
    model = telecom("mnx", 3)
    result, optimum = decomp.solve(model, "schur"), reference_optimum(model)
    assert lower_bound(model.problem, result) == pytest.approx(optimum, rel=1e-6)
    rng = np.random.default_rng(0)
    for noise in (1e-6, 1e-3, 1.0):
        wrong = dataclasses.replace(result, y=result.y + noise * rng.normal(size=result.y.size))
        assert lower_bound(model.problem, wrong) < optimum


def test_rejections_compare_with_the_predictors_steps():
    trace, weights, one = Rejections(), np.array([1.0, 0.5]), np.ones(2)
    trace(1, 0, weights, np.array([0.9, 0.6]), one)  # longer at once
    trace(2, 0, weights, np.array([0.1, 0.4]), one)
    trace(2, 1, weights, np.array([0.3, 0.7]), one)  # repaired
    trace(3, 0, weights, np.array([0.1, 0.4]), one)  # not repaired
    assert trace.counts() == (2, 1)


@pytest.mark.parametrize(("parts", "holds"), [([1, 1], True), ([1, 0], None), ([0, 0], False), ([], False)])
def test_a_claim_of_several_parts(parts, holds):
    assert all_or_some(parts) is holds
