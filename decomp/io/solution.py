"""A solution as a CSV table."""

import codecs
import csv
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import IO, Any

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


def write_solution(model: object, result: Result, path: Path) -> None:
    """Write to a file, compressed if its name says so, or to standard output."""
    if path == STANDARD_OUTPUT:
        _write_table(model, result, sys.stdout.buffer)
    else:
        with compressed_write(path) as stream:
            _write_table(model, result, stream)


def solution_lines(model: Any, result: Result, kind: str, span: slice = slice(None)) -> Iterator[Any]:
    """The lines of some columns (value and reduced cost) or rows (activity and dual), with any ray beside them."""
    r, rows = result, kind == "row"
    if not rows:
        names, blocks, values, duals = r.col_names, model.col_block if r.col_block is None else r.col_block, r.x, r.z
    else:
        names, blocks, duals = r.row_names, model.row_block if r.row_block is None else r.row_block, r.y
        values = _activity(model, r.x) if r.activity is None else r.activity
    labels = range(values.size)[span] if names is None else _as_text(names if span == slice(None) else names[span])
    fields = [repeat(kind), labels, map(int, blocks[span]), _numbers(values[span])]
    fields.append(repeat("") if "integers" in r.info else _numbers(duals[span]))
    if r.ray is not None:
        proves = r.status is (Status.INFEASIBLE if rows else Status.UNBOUNDED)
        fields.append(_numbers(r.ray[span]) if proves else repeat(""))
    return zip(*fields, strict=False)


def _activity(model: BlockProblem | NonlinearProblem, x: Floats) -> Floats:
    return model.functions().constraints(x) if isinstance(model, NonlinearProblem) else model.problem.A @ x


def _write_table(model: object, result: Result, stream: IO[bytes]) -> None:
    """All columns, and then all rows. A result whose values are elsewhere fetches its own lines."""
    table = csv.writer(codecs.getwriter("utf-8")(stream), lineterminator="\n")
    table.writerow(["kind", "name", "block", "value", "dual", *([] if result.ray is None else ["ray"])])
    for kind in ("column", "row"):
        table.writerows(getattr(result, "_lines", partial(solution_lines, model, result))(kind))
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


def _as_text(names: Sequence[str]) -> Iterable[object]:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return ("'" + name if name.startswith(_FORMULA_STARTS) else name for name in names)


def _numbers(values: Floats) -> Iterator[object]:
    return map(float, values + 0.0)  # adding zero removes the sign of -0.0
