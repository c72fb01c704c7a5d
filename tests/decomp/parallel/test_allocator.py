"""The thresholds of glibc's allocator in a process that was started as Dask starts its workers."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from decomp.parallel.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(1 << 20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    with reusing_memory():
        pass
    within = faults()
print(within, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the thresholds are glibc's")
def test_freed_memory_is_used_again_only_within():
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    environment["MALLOC_TRIM_THRESHOLD_"] = "65536"
    printed = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True).stdout
    within, after = map(int, printed.split())
    assert 10 * within < after
