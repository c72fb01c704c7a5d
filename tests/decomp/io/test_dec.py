import pytest

import decomp
from decomp.io.text import FileError
from tests.files import EXAMPLES, edited, write

MODEL = EXAMPLES / "workshops.mps"


def labels(folder, text, model=MODEL):
    blocks = decomp.read(model, dec=write(folder / "other.dec", text))
    return blocks.row_block.tolist(), blocks.col_block.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "nblocks 2\nblock 0 \\ first\nSAW1\nPAINT1\nblock 1\nSAW2 PAINT2",
        "PRESOLVED\n1\nNBLOCKS\n2\nBLOCK\n2\nSAW2\nPAINT2\nBLOCK\n1\nSAW1\nPAINT1\nMASTERCONSS\nTIMBER\nPROFIT",
        "BLOCK 1\nSAW1\nPAINT1\nBLOCKVARS 1\nCHAIRS1\nBLOCK 2\nSAW2\nPAINT2\nLINKINGVARS\n",
    ],
)
def test_forms(tmp_path, text):
    assert labels(tmp_path, text) == ([1, 1, 2, 2, 0], [1, 1, 2, 2])


def test_columns_link_when_listed_or_when_they_span_blocks(tmp_path):
    text = "NBLOCKS 3\nBLOCK 1\nSAW1\nBLOCK 2\nPAINT1\nBLOCK 3\nSAW2\nMASTERVARS\nTABLES2"
    assert labels(tmp_path, text) == ([1, 2, 3, 0, 0], [0, 0, 3, 0])


def test_columns_that_q_joins_across_blocks_link(tmp_path):
    Q = "QUADOBJ\n CHAIRS1 CHAIRS1 -2\n CHAIRS1 TABLES2 1\n TABLES2 TABLES2 -2\nENDATA"
    model = edited("workshops.mps", tmp_path, ("ENDATA", Q))
    assert labels(tmp_path, (EXAMPLES / "workshops.dec").read_text(), model)[1] == [0, 1, 2, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NBLOCKS 1\nBLOCK 1\nSAW9", "line 3: the model has no row 'SAW9'"),
        ("PRESOLVED 1\nNBLOCKS 1\nBLOCK 1\nt_SAW1", "line 4: .*presolved model"),
        ("NBLOCKS 2\nBLOCK 1\nSAW1\nBLOCK 2\nSAW1", "line 5: row 'SAW1' is already listed in block 1"),
        ("NBLOCKS 2\nBLOCK 1\nSAW1", "line 1: NBLOCKS is 2, but the file lists 1"),
        ("NBLOCKS two", "line 1: expected a whole number"),
        ("NBLOCKS 1\nBLOCK", "line 2: the file ends before"),
        ("SAW1", "line 1: expected a keyword"),
        ("BLOCK 1\nSAW1\nBLOCKVARS 2\nCHAIRS1", "SAW1.*CHAIRS1.*LINKINGVARS"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        labels(tmp_path, text)
