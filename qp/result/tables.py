"""A result as a pandas table, and as HTML for a notebook. Only the first needs pandas."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from qp.arrays import Floats, Ints
from qp.names import base_name
from qp.result import IntegerRecord, Record, Result

_SHOWN = 10  # columns in a notebook


def frame(result: Result, table: str) -> Any:
    if table not in ("columns", "rows", "history"):
        raise ValueError(f"table must be one of columns, rows, history, not {table!r}")
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(f"to_frame needs pandas ({error}); run: pip install pandas") from error
    if table == "history":
        history = pd.DataFrame(result.history, columns=Record._fields)
        history["estimated"] = np.array([record.estimated for record in result.history], bool)
        bounds = [record.bound for record in result.history if isinstance(record, IntegerRecord)]
        return history.assign(bound=bounds) if "integers" in result.info else history
    r = result
    if table == "columns":
        names, labels, values, duals, proves = r.col_names, r.col_block, r.x, r.z, "unbounded"
    else:
        activity = np.full(r.y.size, np.nan) if r.activity is None else r.activity
        names, labels, values, duals, proves = r.row_names, r.row_block, activity, r.y, "infeasible"
    node = np.zeros(values.size, np.int32) if labels is None else labels
    spelled = list(map(str, range(values.size)) if names is None else names)
    fields: dict[str, Any] = {
        "kind": table[:-1],
        "name": spelled,
        "block": node,
        "value": values + 0.0,
        "dual": duals + 0.0,
    }
    if r.ray is not None:
        fields["ray"] = r.ray if r.status == proves else np.nan
    fields["base_name"] = list(map(base_name, spelled, node.tolist()))
    if r._scenario_labels is not None:
        node = r._scenario_labels[table == "columns"]
    return pd.DataFrame(fields | _scenario_fields(pd, r, node, duals + 0.0))


def _scenario_fields(pd: Any, result: Result, node: Ints, duals: Floats) -> dict[str, Any]:
    """A problem that is not stochastic is one certain stage. The first stage belongs to no scenario."""
    if (nodes := result.nodes) is None:
        return {"stage": 0, "scenario": pd.array([None] * node.size, "Int64"), "probability": 1.0, "price": duals}
    named = nodes.names is not None
    scenarios = pd.array(list(nodes.names or range(nodes.stage.size)), "string" if named else "Int64")
    scenarios[0] = None
    probability = nodes.probability[node]
    price = np.divide(duals, probability, out=np.full(duals.size, np.nan), where=probability > 0)
    return {"stage": nodes.stage[node], "scenario": scenarios[node], "probability": probability, "price": price}


def accuracy(r: Result) -> dict[str, str]:
    """How exact a result is, as labelled lines."""
    if "integers" in r.info:
        return {"bound": f"{r.bound:.10g}", "residuals": f"primal {r.primal_residual:.1e}, gap {r.gap:.1e}"}
    return {"residuals": f"primal {r.primal_residual:.1e}, dual {r.dual_residual:.1e}, gap {r.gap:.1e}"}


def html(result: Result) -> str:
    """How the solve ended, and the first few columns if there is a point to show."""
    r = result
    facts = {
        "status": r.status,
        "objective": f"{r.objective:.10g}",
        "method": f"{r.method}, {r.iterations:,} iterations, {r.timings['total']:.2f} s",
        **accuracy(r),
        "size": f"{r.y.size:,} rows, {r.x.size:,} columns",
        "note": r.message,
    }
    summary = _html_table(line for line in facts.items() if line[1])
    if r.ray is not None or not r.x.size:
        return summary
    shown = range(min(r.x.size, _SHOWN))
    lines = [(str(j) if r.col_names is None else r.col_names[j], f"{r.x[j]:.6g}", f"{r.z[j]:.6g}") for j in shown]
    if r.x.size > _SHOWN:
        lines.append((f"{r.x.size - _SHOWN:,} more", "...", "..."))
    width = 2 if "integers" in r.info else 3
    return summary + _html_table([line[:width] for line in lines], ("column", "value", "reduced cost")[:width])


def _html_table(lines: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for text in texts)

    head = f"<thead><tr>{cells('th', header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{cells('th', line[:1])}{cells('td', line[1:])}</tr>" for line in lines)
    return f"<table>{head}<tbody>{body}</tbody></table>"
