"""What the command prints about a model and a result, for people or as JSON."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from decomp.auto import FOR_NONLINEAR
from decomp.cli import stages
from decomp.io.smps.sampled import Sample
from decomp.methods import choose_automatically
from decomp.nonlinear.problem import NonlinearProblem
from decomp.scenarios.tree import branching, format_branching
from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from decomp.structure.windows import Windows
from qp.arrays import Ints
from qp.problem import count_relaxed, kind_of
from qp.result import Result
from qp.result.tables import accuracy

Model = BlockProblem | NonlinearProblem


def say(text: str) -> None:
    """One message on standard error."""
    if sys.stderr is not None:
        print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Names come from files, so any control characters in them are spelled out."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def headline(path: Path, model: Model | Sample) -> str:
    if isinstance(model, Sample):
        return (
            f"{path}: {kind_of(model.one_scenario.problem)}, {_counted(model.count, 'scenarios')} made by the workers"
        )
    facts = _sizes(model)
    counts = [_counted(facts[name], name) for name in ("rows", "columns", "nonzeros", "blocks") if facts[name]]
    if len(children := _branching(model) or ()) > 1:
        counts.append(f"branching {format_branching(children)}")
    return f"{path}: {facts['kind']}, {', '.join(counts)}"


def show_result(result: Result, reading: float, as_json: bool, sample: BlockProblem | None = None) -> None:
    """`sample` is the model, if its scenarios were drawn."""
    relaxed, children = int(result.info.get("relaxed_integers", 0)), _branching(sample)
    if as_json:
        names = (
            "status",
            "objective",
            "bound",
            "method",
            "iterations",
            "primal_residual",
            "dual_residual",
            "gap",
            "message",
        )
        facts = {name: getattr(result, name) for name in names} | {"relaxed_integers": relaxed, "branching": children}
        _print_json(facts | {"timings": {"read": reading, **result.timings}, "info": result.info})
        return
    r = result
    _print_table(
        {
            "status": r.status,
            "objective": f"{r.objective:.10g}",
            "method": r.method,
            "iterations": f"{r.iterations:,}",
            **(stages.summary(r) if r.method == "sddp" else accuracy(r)),
            "time": f"{r.timings['total']:.2f} s, after {reading:.2f} s of reading",
            "branching": format_branching(children or ()),
            "relaxed": f"{_counted(relaxed, 'integer columns')}, so this is the relaxation; --integers keeps them"
            * bool(relaxed),
            "note": r.message,
        }
    )


def show_structure(model: Model, given: Model, as_json: bool) -> None:
    """`model` is the `given` one, with detected labels if that has none."""
    method, reason = FOR_NONLINEAR if isinstance(given, NonlinearProblem) else choose_automatically(given)[:2]
    labels = None if model.parent.size == 1 else "given" if model is given else "detected"
    facts = _sizes(model) | {"labels": labels} | _structure(model) | {"method": method, "reason": reason}
    if as_json:
        _print_json(facts)
        return
    facts["branching"] = format_branching(_branching(model) or ())
    facts |= {name: facts[name] or None for name in ("integers", "relaxed_integers")}
    shown = {name.replace("_", " "): _worded(value) for name, value in facts.items() if value is not None}
    _print_table(shown)


def _sizes(model: Model) -> dict[str, Any]:
    nonlinear = isinstance(model, NonlinearProblem)
    p = model.outline if isinstance(model, NonlinearProblem) else model.problem
    return {
        "kind": "NLP" if nonlinear else kind_of(p),
        "sense": "maximise" if p.maximize else "minimise",
        "rows": p.shape[0],
        "columns": p.shape[1],
        "nonzeros": p.A.nnz,
        "quadratic_nonzeros": None if p.Q is None else p.Q.nnz,
        "integers": int(p.integer.sum()),
        "relaxed_integers": count_relaxed(p),
        "blocks": model.parent.size - 1,
    }


def _structure(model: Model) -> dict[str, Any]:
    """The facts of the tree; None for those that do not apply."""
    from decomp.structure.detect.rebalance import rebalanced  # loads Numba

    nodes = model.parent.size
    levels = int(tree.depths(model.parent).max()) + 1
    stochastic = getattr(model, "probability", None) is not None

    def extent(labels: Ints) -> list[int] | None:
        sizes = np.bincount(labels, minlength=nodes)[1:]
        return [int(sizes.min()), int(sizes.max())] if sizes.size else None

    timed = rebalanced(model) if isinstance(model, BlockProblem) and nodes > 1 else None
    time = (int(timed.steps.max()), timed.steps.size, timed.length) if isinstance(timed, Windows) else (None,) * 3
    return {
        **dict(zip(("time_steps", "horizons", "steps_per_window"), time, strict=True)),
        "linking_rows": int(np.sum(model.row_block == 0)) if nodes > 1 else None,
        "linking_columns": int(np.sum(model.col_block == 0)) if nodes > 1 else None,
        "rows_per_block": extent(model.row_block),
        "columns_per_block": extent(model.col_block),
        "levels": levels if levels > 2 and not stochastic else None,
        "stages": levels if stochastic else None,
        "scenarios": tree.leaves(model.parent).size if stochastic else None,
        "branching": _branching(model),
    }


def _branching(model: Model | Sample | None) -> list[float] | None:
    if isinstance(model, Sample):
        return [float(model.count)]
    if model is None or getattr(model, "probability", None) is None:
        return None
    return branching(np.bincount(tree.depths(model.parent)).tolist())


def _counted(count: int, plural: str) -> str:
    return f"{count:,} {plural[:-1] if count == 1 else plural}"


def _worded(value: Any) -> str:
    if isinstance(value, list):
        return " to ".join(f"{end:,}" for end in sorted(set(value)))
    return f"{value:,}" if isinstance(value, int) else str(value)


def _print_table(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    text = printable("\n".join(f"{label:{width}}  {value}" for label, value in rows.items() if value))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _print_json(facts: dict[str, Any]) -> None:
    print(json.dumps(_strict(facts), allow_nan=False), flush=True)


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN, so these become null."""
    if isinstance(value, dict):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
