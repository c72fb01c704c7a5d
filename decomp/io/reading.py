"""`decomp.read`: from a path to a problem, whatever its format."""

import os
from pathlib import Path
from typing import Any

from decomp.io import locate
from decomp.io.dec import read_dec
from decomp.io.limits import DEFAULT_LIMITS, Limits
from decomp.io.lp.problem import read_lp
from decomp.io.mps.problem import mps_problem, parse_mps
from decomp.io.smps.model import read_smps
from decomp.io.smps.sampled import Sample
from decomp.io.smps.stagewise import unexpanded
from decomp.io.text import FileError
from decomp.structure.block_problem import BlockProblem


def read(
    path: str | os.PathLike[str],
    dec: str | os.PathLike[str] | None = None,
    scenarios: int | None = None,
    seed: int = 0,
    areas: int | None = None,
    *,
    expand: bool = True,
    integers: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> Any:
    """Read a model as a `BlockProblem`, or a MATPOWER case as a `NonlinearProblem`.

    `path` is an MPS, QPS, LP or MATPOWER file, one file of an SMPS triple, or a folder that holds one model.
    `dec` names the file with the blocks of an MPS or LP model; by default it is the `.dec` of the same stem, and
    without one everything is in node 0. `scenarios` draws that many scenarios of a stochastic program with `seed`,
    instead of listing them all. `areas` is the number of areas into which a power network is split.

    Columns that the file marks as integer are relaxed to continuous ones, with a warning, unless `integers` is true.

    With `expand=False` a stochastic program is kept as its stages, for `sddp`, and `scenarios` is the largest number
    of outcomes in a stage.
    """
    if not isinstance(limits, Limits):
        raise ValueError(f"limits must be a decomp.Limits, not {limits!r}")
    model, stages, blocks = locate.model_files(path, dec)
    if stages is None and not expand:
        raise FileError(model, None, "only a stochastic program in SMPS files has stages for sddp (expand=False)")
    if locate.kind_of(model) == "matpower":
        from decomp.io.matpower import read_case

        _refuse_options(model, "a MATPOWER case", dec=dec, scenarios=scenarios)
        return read_case(model, areas, limits)
    if stages is not None:
        _refuse_options(model, "a stochastic program", dec=dec, areas=areas)
        smps = read_smps(model, *stages, limits, integers)
        return smps.extensive_form(scenarios, seed, limits) if expand else unexpanded(smps, scenarios, seed, limits)
    _refuse_options(model, "a model without time and stoch files", scenarios=scenarios)
    _refuse_options(model, "an MPS or LP model", areas=areas)
    return _read_flat(model, blocks, limits, integers)


def read_sample(path: Path, scenarios: int, seed: int, integers: bool, limits: Limits) -> Sample | None:
    """The scenarios that `read` would draw, not yet built; or None if the model does not allow that."""
    model, stages, _ = locate.model_files(path, None)
    smps = None if stages is None else read_smps(model, *stages, limits, integers)
    return Sample(smps, scenarios, seed, limits) if smps is not None and Sample.can_draw(smps) else None


def _read_flat(model: Path, dec: Path | None, limits: Limits, integers: bool) -> BlockProblem:
    if locate.kind_of(model) == "lp":
        problem, free_rows = read_lp(model, limits, integers), {}
    else:
        mps = parse_mps(model, limits)
        problem, free_rows = mps_problem(mps, integers), mps.rows_before
    return BlockProblem(problem, 0, 0) if dec is None else read_dec(dec, problem, limits, free_rows)


def _refuse_options(path: Path, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise FileError(path, None, f"{name} does not apply to {kind}")
