import random
import subprocess
import sys
from pathlib import Path

import pytest

import decomp
from decomp.io import words
from qp.runtime import memory
from tests.files import EXAMPLES


@pytest.mark.parametrize("piece", [200, 2**20])
def test_words_are_those_that_python_splits(monkeypatch, piece):
    monkeypatch.setattr(words, "_PIECE", piece)
    rng = random.Random(piece)
    pool = ["x" * rng.randrange(20) + "".join(rng.choices("abé\x01", k=rng.randrange(1, 9))) for _ in range(5000)]
    lines = [" " * rng.randrange(3) + rng.choice(" \t\f").join(rng.choices(pool, k=rng.randrange(6))) for _ in pool]
    found = words.split_words(Path(), "\n".join(lines).encode())
    expected = " ".join(lines).split()
    assert found.spelled(found.ids) == expected and found.vocabulary == list(dict.fromkeys(expected))
    shapes = [(k, len(line.split()), len(line) - len(line.lstrip())) for k, line in enumerate(lines, 1) if line.strip()]
    assert list(zip(found.number, found.size, found.indent, strict=True)) == shapes


def test_reading_loads_neither_a_compiler_nor_another_solver():
    reads = "; ".join(f"decomp.read({str(EXAMPLES / name)!r})" for name in ("portfolio.lp", "workshops.mps", "bakery"))
    code = f"import sys, decomp; {reads}; print(sorted({{'numba', 'llvmlite', 'highspy'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("blanks.lp", "min\n x\nst\n" + "x + y >= 1\n" * 200_000 + "end"),
        ("no_blanks.lp", "min\n x\nst\n" + "x+y+z+u+v>=1\n" * 100_000 + "end"),
        ("model.mps", "ROWS\n N c\nCOLUMNS\n" + " x c 1\n" * 400_000 + "ENDATA"),
    ],
    ids=lambda value: value[:12],
)
def test_a_short_file_of_many_tokens_meets_the_memory_check(tmp_path, monkeypatch, name, text):
    monkeypatch.setattr(memory, "free_memory", lambda: 4e7)
    (tmp_path / name).write_text(text)
    with pytest.raises(memory.TooLarge, match=f"reading .*{name} needs about .* but 40 MB is available"):
        decomp.read(tmp_path / name)
