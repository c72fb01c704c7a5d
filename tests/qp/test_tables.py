"""Results as tables, look-up by name and by scenario, and the view in a notebook."""

import pickle
import sys

import numpy as np
import pytest

import decomp
import qp
from decomp.cli import main
from tests.files import EXAMPLES

pd = pytest.importorskip("pandas")
WEATHER = ["rain", "cloud", "sun"]


def shop(scenario_names=WEATHER, later=()):
    """It orders 50. Only in the sun would one more paper sell, and only in the rain is demand the limit."""
    order = decomp.Stage([-2], col_names=["order"])
    names = {"col_names": ["sell"], "row_names": ["stock"], "scenario_names": scenario_names}
    sell = decomp.Stage([5], [[1]], T=[[-1]], row_upper=0, upper=[20, 50, 80], probability=[0.3, 0.4, 0.3], **names)
    return decomp.stochastic_program([order, sell, *later], maximize=True)


def test_stages_scenarios_and_prices():
    result = decomp.solve(shop())
    columns, rows = result.to_frame("columns"), result.to_frame("rows").set_index("scenario")
    assert columns.stage.tolist() == [0, 1, 1, 1] and columns.scenario.fillna("").tolist() == ["", *WEATHER]
    assert columns.base_name.tolist() == ["order", "sell", "sell", "sell"]
    assert columns.value.tolist() == pytest.approx([50, 20, 50, 50])
    assert rows.loc["sun", ["dual", "price", "probability"]].tolist() == pytest.approx([1.5, 5, 0.3])
    assert rows.value["rain"] == pytest.approx(-30) and columns.price[1] == pytest.approx(5)
    assert decomp.solve(shop(None)).to_frame("rows").scenario.tolist() == [1, 2, 3]
    history = result.to_frame("history")
    assert list(history.itertuples(index=False)) == [(*record, record.estimated) for record in result.history]
    assert "gap" in history


@pytest.mark.parametrize("name", ["bakery", "workshops.mps", "three_areas.m"])
def test_the_tables_hold_the_solution_file(name, tmp_path):
    main(["solve", str(EXAMPLES / name), "--quiet", "--solution", str(tmp_path / "s.csv")])
    written = pd.read_csv(tmp_path / "s.csv").query("kind in ['column', 'row']")
    result = decomp.solve(decomp.read(EXAMPLES / name))
    both = pd.concat([result.to_frame("columns"), result.to_frame("rows")], ignore_index=True)
    pd.testing.assert_frame_equal(both[written.columns], written, check_dtype=False)


def test_a_flat_problem_without_names_or_a_solution():
    result = qp.solve(qp.Problem([1], [[1]], row_upper=-1))
    rows = result.to_frame("rows")
    assert rows[["name", "block", "stage", "ray"]].values.tolist() == [["0", 0, 0, result.ray[0]]]
    assert result.to_frame().ray.isna().all() and "infeasible" in result._repr_html_()
    with pytest.raises(ValueError, match="one of columns, rows, history, not 'cols'"):
        result.to_frame("cols")


def test_only_frames_need_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    result = qp.solve(qp.Problem(np.ones(12), lower=2, col_names=[f"<x{j}>" for j in range(12)]))
    assert "&lt;x9&gt;" in (page := result._repr_html_()) and "2 more" in page and "x10" not in page
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()


def test_a_block_keeps_its_names():
    result = decomp.solve(shop())
    x, _, _ = block = pickle.loads(pickle.dumps(result.block("rain")))
    assert (block.col_names, block.row_names) == (["sell"], ["stock"]) and result.block(0).col_names == ["order"]
    assert block.value("sell") == block.value("sell@1") == result.value("sell@rain") == x[0] == pytest.approx(20)
    assert result.block(3).dual("stock") == result.dual("stock@sun") == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("look_up", "words"),
    [
        (lambda r: r.value("sell"), "did you mean 'sell@1' or 'sell@2' or 'sell@3'"),
        (lambda r: r.value("Order"), "did you mean 'order'"),
        (lambda r: r.dual("stok@2"), "no row is called 'stok@2'; did you mean 'stock@"),
        (lambda r: r.dual("stok@2"), "did you mean 'stock@2'"),
        (lambda r: r.value("sel@sun"), "did you mean 'sell@sun'"),
        (lambda r: r.value("sell@sunn"), "did you mean 'sell@sun'"),
        (lambda r: r.value("order@sun"), "did you mean 'order'"),
        (lambda r: r.block("sunny"), "no scenario is called 'sunny'; did you mean 'sun'"),
        (lambda r: r.value("zzz"), "called 'zzz'\"$"),
    ],
)
def test_a_failed_look_up_suggests_near_names(look_up, words):
    with pytest.raises(KeyError, match=words):
        look_up(decomp.solve(shop()))


def test_a_number_means_one_scenario_only():
    for names in ([1, 2, 3], [2030, 2040, 2050], ["00", "01", "02"]):
        result = decomp.solve(shop(names))
        assert result.block(str(names[0])).value("sell") == result.value(f"sell@{names[0]}") == pytest.approx(20)
    result = decomp.solve(shop([0, 1, 2]))
    assert [result.value(name) for name in result.col_names] == result.x.tolist()
    assert result.block(1).value("sell") == result.value("sell@1")
    assert result.block("1").value("sell") == result.value("sell@2")
    with pytest.warns(UserWarning, match="sell@0 is taken for sell@1"):
        assert result.value("sell@0") == result.block("0").value("sell")
    with pytest.raises(ValueError, match=r"no block 1\.5"):
        result.block(1.5)


def test_the_names_of_a_deeper_tree_are_its_paths():
    every, some = decomp.Stage([-1], lower=[1, 2]), decomp.Stage([-1], parent=[0, 1, 2, 2], scenario_names="aaab")
    assert shop(later=[every]).scenario_names[4:7] == ["rain/0", "rain/1", "cloud/0"]
    assert shop(later=[some]).scenario_names == ["", *WEATHER, "rain/a", "cloud/a", "sun/a", "sun/b"]
    for names, words in ((["a", "b"], "has 2 entries, expected 3"), (["a", "b", "a"], "two scenarios are called 'a'")):
        with pytest.raises(ValueError, match=words):
            shop(names)


def test_listed_smps_scenarios_keep_their_names(tmp_path):
    for suffix in ("cor", "tim"):
        (tmp_path / f"b.{suffix}").write_bytes((EXAMPLES / "bakery" / f"bakery.{suffix}").read_bytes())
    lines = (f" SC {name} ROOT 0.5 MORNING\n    RHS BREAD {demand}\n" for name, demand in (("SLOW", 9), ("BUSY", 70)))
    (tmp_path / "b.sto").write_text(f"STOCH B\nSCENARIOS\n{''.join(lines)}ENDATA\n")
    assert decomp.solve(decomp.read(tmp_path)).value("BAKEBRD@SLOW") == pytest.approx(9)
