"""How the residuals and the gap fell during a solve."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from decomp.plot.style import dress, literal, method_style, new_figure
from qp.arrays import Floats, Mask
from qp.result import Result
from qp.settings import require_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {"primal_residual": "Primal residual", "dual_residual": "Dual residual", "gap": "Duality gap"}
_AXES = {"iteration": "Iteration", "time": "Time (s)"}
_FLOOR = 1e-16  # a logarithmic axis has no zero
_FAINT = 0.4
_WIDE = 20  # runs whose lengths differ by this factor need a logarithmic axis, or the short ones vanish


def convergence(
    results: Result | Iterable[Result] | Mapping[Any, Result], against: str = "iteration", title: str | None = None
) -> "Figure":
    """Draw the relative residuals and gap of one result, of a list, or of a dict from label to result.

    `against` is "iteration" or "time". Values below 1e-16 are drawn at 1e-16. Problems with integer columns show the
    best objective and the bound in place of the residuals. Estimated errors are drawn faint; a solve with
    `exact_history=True` measures them.
    """
    require_choice("against", against, _AXES)
    labelled = _labelled(results)
    figure = new_figure(10, 3.5 + 0.25 * ((len(labelled) + 3) // 4))
    drawn = [result for _, result in labelled]
    lines = (_draw_bounds if all("integers" in r.info for r in drawn) else _draw_errors)(figure, drawn, against)
    if len(labelled) > 1:
        labels = [literal(label) for label, _ in labelled]
        figure.legend(lines, labels, loc="outside lower center", ncols=4, frameon=False, handlelength=3)
    elif title is None:
        label, r = labelled[0]
        title = f"{label}: {r.status} at iteration {r.iterations:,}, objective {r.objective:.10g}"
    if title:
        figure.suptitle(literal(title))
    return figure


def _draw_errors(figure: "Figure", results: list[Result], against: str) -> list[Any]:
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (measure, heading) in zip(panels, _MEASURES.items(), strict=True):
        lines = draw_histories(axes, results, against, [measure])
        axes.set_title(heading, fontsize="medium")
        axes.label_outer()
    return lines


def _draw_bounds(figure: "Figure", results: list[Result], against: str) -> list[Any]:
    values, gaps = figure.subplots(1, 2, sharex=True)
    lines = draw_histories(gaps, results, against, ["gap"])
    for result, line in zip(results, lines, strict=True):
        line.set_drawstyle("steps-post")
        look = {"color": line.get_color(), "drawstyle": "steps-post"}
        for name, dashes, marker in (("objective", "-", line.get_marker()), ("bound", ":", "")):
            y = np.array([getattr(record, name) for record in result.history])
            values.plot(line.get_xdata(), y, ls=dashes, marker=marker, markevery=line.get_markevery(), **look)
    values.set(xlabel=_AXES[against], ylabel="Objective")
    values.set_title("Best point (solid) and bound (dotted)", fontsize="medium")
    gaps.set_title("Gap between them", fontsize="medium")
    dress(values)
    return lines


def draw_histories(
    axes: "Axes", results: list[Result], against: str = "iteration", measures: Iterable[str] = tuple(_MEASURES)
) -> list[Any]:
    """Draw the largest of `measures` for each result, in its method's style, and return the lines."""
    from matplotlib.ticker import MaxNLocator

    lines, ends, drawn = [], [], Counter[str]()
    for result in results:
        x = [getattr(record, against) for record in result.history]
        y = np.max([[getattr(record, name) for record in result.history] for name in measures], axis=0)
        y = np.where(np.isfinite(y), np.maximum(y, _FLOOR), np.nan)
        style = method_style(result.method, drawn[result.method])
        estimated = np.array([record.estimated for record in result.history], bool)
        lines.append(_draw_marked(axes, x, y, estimated, style))
        drawn[result.method] += 1
        ends += x[-1:]
    if not any(np.isfinite(line.get_ydata()).any() for line in lines):
        axes.set_ylim(_FLOOR, 1)
    axes.set(yscale="log", xlabel=_AXES[against], ylabel="Relative error")
    if ends and max(ends) > _WIDE * min(ends) > 0:
        axes.set_xscale("log")
    elif against == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    dress(axes)
    return lines


def _draw_marked(axes: "Axes", x: list[float], y: Floats, estimated: Mask, style: dict[str, Any]) -> Any:
    """Draw a curve. Where it is estimated, it is faint and has no markers."""
    if not estimated.any():
        return axes.plot(x, y, markevery=None if len(x) <= 15 else 0.08, **style)[0]
    axes.plot(x, y, **style)[0].set(marker="", alpha=_FAINT)
    if not axes.texts:
        axes.text(0.02, 0.02, "faint: estimated", transform=axes.transAxes, fontsize="small", color="0.4")
    measured = np.flatnonzero(~estimated)
    marked = measured[:: -1 - measured.size // 15].tolist()
    return axes.plot(x, np.where(estimated, np.nan, y), markevery=marked, **style)[0]


def _labelled(results: Any) -> list[tuple[object, Result]]:
    if isinstance(results, Mapping):
        pairs = list(results.items())
    else:
        listed = list(results) if isinstance(results, Iterable) else [results]
        methods = [getattr(result, "method", "") for result in listed]
        pairs = [
            (method if methods.count(method) == 1 else f"{method} ({methods[: k + 1].count(method)})", result)
            for k, (method, result) in enumerate(zip(methods, listed, strict=True))
        ]
    if not pairs or not all(isinstance(result, Result) for _, result in pairs):
        raise ValueError("convergence takes a Result, a list of them, or a dict from label to Result")
    return pairs
