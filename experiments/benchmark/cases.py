"""The problems that the suites share."""

import runpy
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import decomp
from decomp.structure.block_problem import with_problem
from experiments.energy import flat_model
from experiments.fetch import MANIFEST, read_index
from experiments.flow_blocks import flow_blocks
from experiments.framework import MissingData, public_case
from experiments.measuring.child import Row
from qp.problem import derive

EXAMPLES = Path(__file__).parents[2] / "examples"


class Instance(NamedTuple):
    """A problem, its optimum if one is known, and the facts that go into its rows; `data` is its checksum."""

    problem: Any
    optimum: float | None
    facts: Row


def linear(blocks: decomp.BlockProblem, optimum: float | None = None) -> Instance:
    p = blocks.problem
    checksum = 0
    for array in (p.c, p.A.data, p.row_lower, p.row_upper, p.lower, p.upper):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    facts = {"rows": p.shape[0], "columns": p.shape[1], "blocks": blocks.parent.size - 1, "data": f"{checksum:08x}"}
    return Instance(with_problem(blocks, derive(p, row_names=None, col_names=None)), optimum, facts)


def public(folder: str, name: str) -> Instance:
    case = public_case(folder, name)
    return linear(case.read(), case.optimum)


def sampled(name: str, scenarios: int) -> Instance:
    return linear(public_case("smps", name).read(scenarios=scenarios, seed=0))


def multicommodity(name: str) -> Instance:
    case = public_case("kennington", name)
    return linear(flow_blocks(case.read().problem), case.optimum)


def energy(generator: str, stored_as: str = "", **size: Any) -> Instance:
    """A model of `experiments.energy`. If the data folder has it under `tools`, that file comes with its optimum."""
    try:
        return public("tools", stored_as)
    except MissingData:
        return linear(flat_model(generator, **size))


def demo(**size: int) -> Instance:
    if not (EXAMPLES / "demo.py").is_file():
        raise MissingData("it needs examples/demo.py")
    return linear(runpy.run_path(str(EXAMPLES / "demo.py"))["model"](**size))


def names_in(folder: str) -> list[str]:
    """The cases of a public set, whether or not they are at hand."""
    return [row["name"] for row in read_index(MANIFEST / f"{folder}.csv")]
