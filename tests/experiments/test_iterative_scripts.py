import csv

import pytest

from experiments.__main__ import main
from experiments.framework import catalogue
from tests.support import needs_data


@needs_data
@pytest.mark.parametrize("name", ["conejo-table-1", "conejo-table-2", "conejo-table-3", "gondzio-table-2"])
def test_a_quick_run_solves_every_case(name, tmp_path):
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    assert all(list(tmp_path.glob(f"{output}.*")) for output in catalogue()[name].titles)
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len(rows) >= 3 and not any("failed" in cell for row in rows for cell in row.values())
