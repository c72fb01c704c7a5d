"""A solution as a CSV table."""

import codecs
import csv
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import IO

from decomp.io.locate import uncompressed
from decomp.io.output import compressed_write
from decomp.io.text import FileError
from decomp.nonlinear.power_flow.model import PowerFlow
from decomp.nonlinear.problem import NonlinearProblem
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.result import Result, Status

STANDARD_OUTPUT = Path("-")

_OTHER_FORMATS = (
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".json", ".xml", ".parquet", ".feather", ".h5", ".nc", ".npz", ".mat"),
    *(".zip", ".7z", ".zst", ".lz4", ".tar", ".tgz"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_csv_name(path: Path) -> None:
    """Refuse a name that promises a format other than CSV, or a compression that is not written."""
    if (suffix := uncompressed(path).suffix.lower()) in _OTHER_FORMATS:
        advice = "end its name in .csv, which .gz, .bz2 or .xz may follow"
        raise FileError(path, None, f"the solution is a CSV table, and cannot be written as {suffix}; {advice}")


def write_solution(model: BlockProblem | NonlinearProblem, result: Result, path: Path) -> None:
    """Write to a file, compressed if its name says so, or to standard output."""
    if path == STANDARD_OUTPUT:
        _write_table(model, result, sys.stdout.buffer)
    else:
        with compressed_write(path) as stream:
            _write_table(model, result, stream)


def _write_table(model: BlockProblem | NonlinearProblem, result: Result, stream: IO[bytes]) -> None:
    """A line for each column (value and reduced cost), then each row (activity and dual), with any ray beside them."""
    if isinstance(model, NonlinearProblem):
        activity = model.functions().constraints(result.x)
    else:
        activity = model.problem.A @ result.x
    row_block = model.row_block if result.row_block is None else result.row_block
    col_block = model.col_block if result.col_block is None else result.col_block
    parts = [
        ("column", result.col_names, col_block, result.x, result.z, Status.UNBOUNDED),
        ("row", result.row_names, row_block, activity, result.y, Status.INFEASIBLE),
    ]
    table = csv.writer(codecs.getwriter("utf-8")(stream), lineterminator="\n")
    table.writerow(["kind", "name", "block", "value", "dual", *([] if result.ray is None else ["ray"])])
    for kind, names, blocks, values, duals, proves in parts:
        fields = [repeat(kind), _as_text(names, values.size), map(int, blocks), _numbers(values)]
        fields.append(repeat("") if "integers" in result.info else _numbers(duals))
        if result.ray is not None:
            fields.append(_numbers(result.ray) if result.status is proves else repeat(""))
        table.writerows(zip(*fields, strict=False))
    if isinstance(model, PowerFlow):
        table.writerows(_dispatch_lines(model, result))
    stream.flush()


def _dispatch_lines(model: PowerFlow, result: Result) -> Iterator[list[object]]:
    """The values of a power flow in MW, degrees and prices, such as `bus,price[14],,39.7,`."""
    for columns in model.dispatch(result):
        (kind, numbers), *quantities = columns.items()
        for quantity, values in quantities:
            for number, value in zip(numbers.tolist(), values.tolist(), strict=True):
                yield [kind, f"{quantity}[{number}]", "", value, ""]


def _as_text(names: Sequence[str] | None, size: int) -> Iterable[object]:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if names is None:
        return range(size)
    return ("'" + name if name.startswith(_FORMULA_STARTS) else name for name in names)


def _numbers(values: Floats) -> Iterator[object]:
    return map(float, values + 0.0)  # adding zero removes the sign of -0.0
