import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.plot.style import method_style, save
from qp.result import Record


def result(method, errors):
    history = [Record(k, k / 10, 1.0, error, error / 2, error / 4) for k, error in enumerate(errors, 1)]
    empty = np.zeros(0)
    return qp.Result(qp.Status.OPTIMAL, 1.0, empty, empty, empty, None, len(history), method, history, 0, 0, 0, {})


def test_import_is_light_and_needs_no_pyplot():
    code = """
import sys, decomp, decomp.cli, qp
assert not {"matplotlib", "rich", "highspy", "numba"} & set(sys.modules)
decomp.plot.structure(qp.Problem([1.0], [[1.0]]))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_convergence_draws_the_history_in_the_method_s_style():
    figure = decomp.plot.convergence([result("dqa", [1, 0.5]), result("schur", [4, 0]), result("dqa", [2])], "time")
    first, second, third = figure.axes[2].lines
    assert second.get_xydata().tolist() == [[0.1, 1], [0.2, 1e-16]]
    assert first.get_color() == third.get_color() == method_style("dqa")["color"]
    assert first.get_linestyle() != third.get_linestyle()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["dqa (1)", "schur", "dqa (2)"]
    assert (figure.axes[0].get_yscale(), figure.axes[0].get_xlabel()) == ("log", "Time (s)")


@pytest.mark.parametrize("methods", [decomp.methods.METHODS, qp.methods.METHODS])
def test_methods_differ_in_greyscale(methods):
    assert len({method_style(name)["marker"] for name in methods}) == len(methods)


@pytest.mark.filterwarnings("error")
def test_odd_labels_and_empty_histories_can_be_saved(tmp_path):
    empty = dataclasses.replace(result("direct", []), objective=np.inf)
    figure = decomp.plot.convergence({r"$\oops$": empty, "_x": result("pcg", [np.nan, np.inf])}, title="$a_$")
    save(figure, tmp_path / "a.svg")
    assert len(figure.legends[0].get_texts()) == 2
    assert (tmp_path / "a.svg").read_text().rstrip().endswith("</svg>")


@pytest.mark.parametrize("given", [[], {"a": 1}, "schur", None])
def test_convergence_refuses_other_things(given):
    with pytest.raises(ValueError, match="takes a Result"):
        decomp.plot.convergence(given)


def test_structure_sorts_children_first_and_colours_by_kind():
    A = [[1, 0, 0, 1], [1, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1]]
    blocks = decomp.BlockProblem(qp.Problem(0.0, A), [0, 1, 2, 3], [0, 3, 2, 1], [-1, 0, 0, 1])
    image = decomp.plot.structure(blocks).axes[0].images[0].get_array()
    assert image.tolist() == [[1, 2, 0, 0], [0, 1, 0, 3], [0, 0, 1, 0], [0, 4, 0, 4]]


def test_lone_entry_of_a_large_matrix_shows():
    A = sp.coo_array(([1.0], ([99_999], [0])), shape=(100_000, 100_000))
    image = decomp.plot.structure(qp.Problem(0.0, A)).axes[0].images[0].get_array()
    assert image.size < 200_000 and image[-1, 0] == image.sum() == 1


@pytest.mark.filterwarnings("error")
def test_structure_without_rows(tmp_path):
    save(decomp.plot.structure(qp.Problem([1.0, 2.0]), title="$^$"), tmp_path / "a.PNG")
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
