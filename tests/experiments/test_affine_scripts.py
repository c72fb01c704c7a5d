import csv

import pytest

from experiments.__main__ import main


@pytest.mark.parametrize("name", ["gossis-table-3.2", "gossis-table-4.4", "gossis-table-4.5", "birge-tang-growth"])
def test_a_quick_run_writes_its_table(name, tmp_path):
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert any(heading.startswith("published") for heading in rows[0])
    assert not any("failed" in cell for row in rows if row.get("settings") != "as printed" for cell in row.values())
    assert f"({name}.md)" in (tmp_path / "README.md").read_text()
