import subprocess
import sys

import pytest

from qp.runtime import memory


def test_refusal_gives_the_estimate_and_the_advice():
    memory.require_memory(5e7, "a small factor", "none")
    with pytest.raises(memory.TooLarge, match=r"the factor needs about 250 TB .*; use pcg") as caught:
        memory.require_memory(2.5e14, "the factor", "use pcg")
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, MemoryError)


def test_limit_of_an_enclosing_cgroup_counts_and_its_file_cache_is_free(tmp_path, monkeypatch):
    (tmp_path / "membership").write_text("0::/job/step\n")
    for group, limit in (("job", "9000"), ("job/step", "max")):
        (tmp_path / group).mkdir()
        for name, text in (("max", limit), ("current", "5000"), ("stat", "anon 4000\ninactive_file 1000")):
            (tmp_path / group / f"memory.{name}").write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.free_memory() == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce RLIMIT_AS")
def test_address_space_limit_counts():
    code = """
import psutil, qp.runtime.memory
process = psutil.Process()
process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8,) * 2)
print(qp.runtime.memory.free_memory())
"""
    assert 5e7 < float(subprocess.check_output([sys.executable, "-c", code])) <= 1e8
