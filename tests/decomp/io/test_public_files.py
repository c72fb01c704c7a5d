"""The public test problems: their listed sizes, and the optimum that HiGHS finds in what we read."""

import pytest

import decomp
from tests.support import cases, highs, needs_data

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore::decomp.io.text.FileWarning")]
GENERAL = {"netlib": ("forplan", "blend", "sierra", "e226", "boeing1"), "maros": ("qafiro", "hs118", "dualc1")}
CASES = {
    f"{folder}/{name}": case
    for folder in ("mps-forms", "dec", "smps", *GENERAL)
    for name, case in cases(folder).items()
    if name in GENERAL.get(folder, [name])
}


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if case["rows"] and int(case["rows"]) < 70_000])
def test_sizes_and_optimum(name):
    case = CASES[name]
    blocks = decomp.read(case["paths"][0])
    assert blocks.problem.shape == (int(case["rows"]), int(case["cols"]))
    if "blocks" in case:
        assert (blocks.parent.size - 1, sum(blocks.row_block == 0)) == (int(case["blocks"]), int(case["linking_rows"]))
    if blocks.problem.A.nnz < 25_000:
        status, objective = highs(blocks.problem)
        assert status == case["status"]
        if status == "optimal":
            assert objective == pytest.approx(float(case["optimum"]), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if case["status"] in ("sample", "refuse")])
def test_refusals(name):
    case = CASES[name]
    with pytest.raises(ValueError, match="scenarios=N" if case["status"] == "sample" else "section (CHANCE|ICC)"):
        decomp.read(case["paths"][0])
    if case["status"] == "sample":
        assert decomp.read(case["paths"][0], scenarios=3).probability == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3])
