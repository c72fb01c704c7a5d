import bz2
import gzip
import lzma
import pickle
import random
import shutil

import numpy as np
import pytest

import decomp
import qp
from decomp.io.text import FileError
from qp.runtime import memory
from tests.files import EXAMPLES, assert_same_problem, chain_of_stages, edited, write

MODELS = {
    "workshops.mps": ["workshops.mps", "workshops.dec"],
    "portfolio.lp": ["portfolio.lp"],
    "bakery/bakery.sto": ["bakery/bakery.cor", "bakery/bakery.tim", "bakery/bakery.sto"],
}
SAVED = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
    "crlf": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "no-break spaces": lambda text: text.replace("  ", " \xa0").encode("latin-1"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n").rstrip()).encode(),
    **{code: lambda text, code=code: text.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, model, way):
    for name in MODELS[model]:
        saved = (EXAMPLES / name).name.upper() + (".gz" if way == "gzip" else "")
        (tmp_path / saved).write_bytes(SAVED[way]((EXAMPLES / name).read_text()))
    found, clean = decomp.read(tmp_path), decomp.read(EXAMPLES / model)
    assert_same_problem(found.problem, clean.problem)
    assert found.row_block.tolist() == clean.row_block.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
def test_accents_in_names(tmp_path, encoding):
    (tmp_path / "m.mps").write_text((EXAMPLES / "workshops.mps").read_text().replace("SAW1", "SÄGE"), encoding)
    assert decomp.read(tmp_path / "m.mps").problem.row_names[0] == "SÄGE"


def test_an_accent_that_is_stored_apart_makes_no_second_name(tmp_path):
    (tmp_path / "m.lp").write_text("min\n 2 süd\nst\n su\N{COMBINING DIAERESIS}d >= 1\nend", "utf-8")
    assert decomp.read(tmp_path / "m.lp").problem.col_names == ["süd"]


def test_stray_latin_byte_leaves_utf8_names_alone(tmp_path):
    text = (EXAMPLES / "workshops.mps").read_text().replace("SAW1", "scie_à_bois")
    (tmp_path / "m.mps").write_bytes(b"* caf\xe9\n" + text.encode())
    assert decomp.read(tmp_path / "m.mps").problem.row_names[0] == "scie_à_bois"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (gzip.compress(b"NAME\n" * 100, mtime=0)[:-12], "truncated or damaged"),
        (b"BZh9 and no more", "truncated or damaged"),
        (b"PK\x03\x04", "zip archive"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01", "not a text file"),
        (b"\xff\xfeN\x00A", "utf-16 text is damaged"),
        (b"\x1b[2J", r"line 1: expected a section header, found '\\x1b\[2J'"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "m.mps").write_bytes(content)
    with pytest.raises(FileError, match=message) as caught:
        decomp.read(tmp_path / "m.mps")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    "names",
    [
        ("m.cor.txt", "m.tim", "m.sto"),
        ("m.cor.txt", "m.tim.txt", "m.STO.TXT"),
        ("a.core", "b.time", "c.stoch"),
        ("m.mps", "m.tim", "m.sto"),
        ("m.mps", "m2.tim", "m2-6.sto"),
    ],
)
def test_any_file_of_a_triple_finds_the_others(tmp_path, names):
    for source, name in zip(MODELS["bakery/bakery.sto"], names, strict=True):
        shutil.copy(EXAMPLES / source, tmp_path / name)
    assert [decomp.read(tmp_path / name).parent.size for name in (*names, ".")] == [7] * 4


@pytest.mark.parametrize(
    "names",
    [("m.cor.bak", "m.tim", "m.sto"), ("m", "m.tim", "m.sto"), ("m.txt", "m.tim", "m.sto"), ("m.mps", "t", "m.sto")],
)
def test_a_core_is_not_taken_for_a_deterministic_model(tmp_path, names):
    for source, name in zip(MODELS["bakery/bakery.sto"], names, strict=True):
        shutil.copy(EXAMPLES / source, tmp_path / name)
    with pytest.raises(FileError, match=r"m\.sto lies beside it, but a stochastic program needs"):
        decomp.read(tmp_path / names[0])


@pytest.mark.filterwarnings("ignore:.*integer variables are relaxed")
def test_relaxed_integers_reach_every_result(tmp_path):
    flat = decomp.read(edited("workshops.mps", tmp_path, (" UP", " UI")))
    joined = decomp.BlockProblem.from_blocks([flat.problem] * 2, [np.ones((1, 4))] * 2)
    results = qp.solve(flat.problem), decomp.solve(flat), decomp.solve(decomp.detect(flat)), decomp.solve(joined)
    assert [r.info["relaxed_integers"] for r in results] == [1, 1, 1, 2]
    assert all("relaxed to continuous" in r.message for r in results)
    chain_of_stages(tmp_path, 3)
    write(tmp_path / "m.cor", (tmp_path / "m.cor").read_text().replace("ENDATA", "BOUNDS\n UI B x2 9\nENDATA"))
    program = decomp.read(tmp_path / "m.sto")
    assert program.problem.relaxed.tolist() == [False] * 3 + [True] * 4
    assert decomp.solve(decomp.stochastic.cvar(program, 0.5)).info["relaxed_integers"] == 4


def test_crowded_folder(tmp_path):
    shutil.copytree(EXAMPLES / "bakery", tmp_path, dirs_exist_ok=True)
    shutil.copy(EXAMPLES / "workshops.mps", tmp_path)
    write(tmp_path / "calm.sto", "STOCH\nENDATA")
    sizes = [decomp.read(tmp_path / name).parent.size for name in ("calm.sto", "bakery.cor", "workshops.mps")]
    assert sizes == [2, 7, 1]
    with pytest.raises(FileError, match=r"more than one model \(bakery.sto, calm.sto\)"):
        decomp.read(tmp_path)
    (tmp_path / "bakery.tim").unlink()
    with pytest.raises(FileError, match="found no time file"):
        decomp.read(tmp_path / "bakery.cor")


def test_dec_file_finds_its_model():
    assert decomp.read(EXAMPLES / "workshops.dec").row_block.tolist() == [1, 1, 2, 2, 0]


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("missing.mps", {}, "no such file"),
        ("workshops.mps", {"dec": "missing.dec"}, "missing.dec: No such file"),
        ("workshops.mps", {"scenarios": 3}, "scenarios does not apply"),
        ("bakery", {"areas": 3}, "areas does not apply"),
        ("bakery", {"scenarios": 0}, "scenarios must be a whole number"),
        ("bakery", {"scenarios": 10**400}, "max_nodes"),
        ("bakery", {"limits": decomp.Limits(max_scenarios=5)}, "6 scenarios .* scenarios=N.*--max-scenarios"),
        ("bakery", {"limits": decomp.Limits(max_nodes=6)}, "7 nodes .*--max-nodes"),
        ("workshops.mps", {"limits": decomp.Limits(max_line_length=50)}, "line 1: .*--max-line-length"),
        ("workshops.mps", {"limits": decomp.Limits(max_file_size=500)}, "more than 500 bytes.*--max-file-size"),
    ],
)
def test_refusals(path, options, message):
    with pytest.raises(ValueError, match=message):
        decomp.read(EXAMPLES / path, **options)


def test_form_that_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e8)
    with pytest.raises(memory.TooLarge, match=r"5,000,000 scenarios .* GB of memory, but 100 MB .*draw fewer"):
        decomp.read(EXAMPLES / "bakery", scenarios=5_000_000)


def mutate(text, rng):
    """Drop, repeat or swap a line, or drop or replace a word."""
    lines = text.split("\n")
    k, other = rng.randrange(len(lines)), rng.randrange(len(lines))
    if rng.random() < 0.3:
        lines[k : k + 1] = rng.choice([[], [lines[other]], [lines[k], lines[other]], [lines[k][: rng.randrange(30)]]])
    elif words := lines[k].split():
        odd = ["", "", "0", "-1", "1e308", "-1e30", "inf", "nan", "1e-400", "$", "*", "²", "BL", "SC", "FR", "RANGES"]
        lines[k] = lines[k].replace(rng.choice(words), rng.choice(rng.choice([odd, text.split()])), 1)
    return "\n".join(lines)


@pytest.mark.filterwarnings("error", "ignore::decomp.io.text.FileWarning")
@pytest.mark.parametrize("model", MODELS)
def test_damaged_files_are_read_or_refused_by_name(tmp_path, model):
    rng, refused = random.Random(0), []
    for _ in range(100):
        victim = rng.choice(MODELS[model])
        for name in MODELS[model]:
            text = (EXAMPLES / name).read_text()
            (tmp_path / (EXAMPLES / name).name).write_text(mutate(text, rng) if name == victim else text, "utf-8")
        try:
            decomp.read(tmp_path)
        except FileError as error:
            refused.append(str(error))
    assert refused and all(message.startswith(str(tmp_path)) for message in refused)
