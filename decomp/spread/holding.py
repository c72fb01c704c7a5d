"""The solution of a part, which stays where it was found, and a result that fetches from there on request."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from decomp.io.solution import solution_lines, write_solution
from decomp.structure.block_problem import BlockProblem
from qp.names import base_name
from qp.result import BlockValues, Result, Status


class Holding:
    """A part, whose root comes first, and its `result`. Its other nodes follow `skipped` of the whole problem."""

    def __init__(self, blocks: BlockProblem, result: Result, skipped: int) -> None:
        self._blocks, self._skipped = blocks, skipped
        rows, columns = (np.where(labels > 0, labels + skipped, 0) for labels in (blocks.row_block, blocks.col_block))
        self.result = replace(result, row_block=rows, col_block=columns)

    def whole(self) -> tuple[Any, ...]:
        return self.result.x, self.result.y, self.result.ray

    def first_stage(self) -> dict[str, Any]:
        """The fields of the result, with the root's values alone."""
        r, blocks = self.result, self._blocks
        rows, columns = (slice(np.count_nonzero(labels == 0)) for labels in (blocks.row_block, blocks.col_block))
        kept = {name: getattr(r, name) for name in ("status", "objective", "bound", "message", "info", "timings")}
        kept |= {name: getattr(r, name) for name in ("primal_residual", "dual_residual", "gap")}
        for span, names in ((rows, ("y", "activity")), (columns, ("x", "z"))):
            kept |= {name: getattr(r, name)[span].copy() for name in names}
        return kept | {
            "ray": None if r.ray is None else r.ray[rows if r.status is Status.INFEASIBLE else columns].copy()
        }

    def block(self, node: int) -> tuple[Any, ...]:
        values = self.result.block(node)
        return (
            *values,
            *([base_name(name, node) for name in names or ()] for names in (values.row_names, values.col_names)),
        )

    def lines(self, kind: str, nodes: range) -> list[Any]:
        """The lines of the solution file for the rows or the columns of some nodes."""
        labels = self.result.row_block if kind == "row" else self.result.col_block
        assert labels is not None
        return list(
            solution_lines(self._blocks, self.result, kind, slice(*np.searchsorted(labels, [nodes.start, nodes.stop])))
        )

    def write(self, folder: Path) -> str:
        last = self._skipped + self._blocks.parent.size - 2
        folder.mkdir(parents=True, exist_ok=True)
        write_solution(self._blocks, self.result, path := folder / f"scenarios-{self._skipped}-{last}.csv")
        return str(path)


# Runs a step of the holding that has a node, or of all holdings if the node is None, and lists the answers.
Fetch = Callable[..., list[Any]]

_BATCH = 64  # scenarios that are fetched at once


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioResult(Result):
    """The result of `Scenarios`. Its vectors have the first stage; the scenarios' values stay with their workers."""

    _fetch: Fetch = field(default=lambda *_: [])
    _spans: tuple[range, ...] = ()  # the scenarios of each holding
    _whole: Result | None = None  # if they are all in this process

    def block(self, node: int | str) -> BlockValues:
        """The first stage for node 0, and for node k + 1 the values of scenario k, fetched from its worker."""
        if node == 0 or isinstance(node, str):
            return super().block(node)
        self._require_values()
        if not any(node - 1 in span for span in self._spans):
            raise ValueError(f"there is no block {node}")
        x, y, z, row_names, col_names = self._fetch(node, "block", node)[0]
        values = BlockValues(x, y, z)
        values.node, values.row_names, values.col_names = node, row_names, col_names
        return values

    def write_scenarios(self, folder: str | os.PathLike[str]) -> list[str]:
        """Have each worker write the first stage and its scenarios to a solution file in `folder`; list the files."""
        self._require_values()
        return self._fetch(None, "write", Path(folder).absolute())

    def _require_values(self) -> None:
        if not self._spans:
            raise ValueError("the solve ended before it had any values")

    def _lines(self, kind: str) -> Iterator[Any]:
        """The lines of the solution file, for which no more than a few scenarios are here at a time."""
        for k, span in enumerate(self._spans):
            for start in range(span.start, span.stop, _BATCH):
                nodes = range(start + 1 if k or start else 0, min(start + _BATCH, span.stop) + 1)
                yield from self._fetch(start + 1, "lines", kind, nodes)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process cannot reach the workers, and is a plain result of the first stage."""
        return Result, tuple(getattr(self, own.name) for own in fields(Result))
