"""Figures of `sddp`: how its bound and its policy's cost approach each other, and the spread of a simulation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from decomp.plot.style import BLACK, BLUE, GREY, ORANGE, dress, literal, new_figure
from qp.arrays import Floats, as_floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = (5, 15, 25)  # the percentiles at which a fan's bands begin; each ends as far from the top
_SHOWN = 98  # the percentage of a training's costs that the axis covers, since the first ones can be far off


def training(result: Any, title: str | None = None) -> "Figure":
    """Draw the bound and the costs of the sampled paths against the iteration, for a result of `sddp`."""
    if getattr(result, "policy", None) is None or not result.history:
        raise ValueError("training takes a result of sddp that has a policy and at least one iteration")
    bounds = np.array([record.objective for record in result.history])
    costs = np.where(np.isfinite(result.path_costs), result.path_costs, np.nan)[: bounds.size]
    iterations, window = np.arange(1, bounds.size + 1), max(1, bounds.size // 5)
    axes = _new_axes("Iteration", "Objective", title or f"sddp: {result.status}, bound {result.bound:.7g}")
    axes.plot(iterations, costs, ".", color=GREY, alpha=0.45, markersize=3, label="Sampled paths")
    axes.plot(iterations, _running_mean(costs, window), color=ORANGE, label=f"Mean of the last {window:,}")
    axes.plot(iterations, bounds, color=BLUE, linewidth=2, label="Bound")
    if np.isfinite(result.interval).all():
        low, high = result.interval
        look: dict[str, Any] = {"color": BLACK, "fmt": "D", "markersize": 4, "capsize": 4, "label": "Final policy"}
        axes.errorbar(bounds.size, (low + high) / 2, (high - low) / 2, **look)
    values = np.r_[costs, bounds]
    low, high = np.nanpercentile(values, [(100 - _SHOWN) / 2, (100 + _SHOWN) / 2])
    if high > low:
        axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
    return _with_legend(axes)


def fan(runs: Any, what: Any, title: str | None = None) -> "Figure":
    """Draw the percentiles of a simulation, stage by stage.

    `what` is a column's name as for `runs.value`, or any table by path and stage, such as `runs.dual(name)`.
    """
    if not hasattr(runs, "stage_costs"):
        raise ValueError("fan takes the runs that policy.simulate returns")
    values = runs.value(what) if isinstance(what, str) else as_floats(what, "what")
    if values.shape != runs.stage_costs.shape:
        raise ValueError(f"what has shape {values.shape}, expected {runs.stage_costs.shape}: paths by stages")
    axes = _new_axes("Stage", what if isinstance(what, str) else "", title)
    draw_fan(axes, values)
    return _with_legend(axes)


def draw_fan(axes: "Axes", values: Floats) -> None:
    """The bands and the median of a table by path and stage. Values that are not finite are left out."""
    stages = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not stages.size:
        raise ValueError("there is no finite value to draw")
    values = np.where(np.isfinite(values), values, np.nan)[:, stages]
    x = stages if stages.size > 1 else stages + np.array([-0.25, 0.25])  # a band needs some width
    for band, shade in zip(_BANDS, ("#d6e8f3", "#a9cee5", "#77b1d6"), strict=True):
        low, high = (np.resize(end, x.size) for end in np.nanpercentile(values, [band, 100 - band], axis=0))
        axes.fill_between(x, low, high, color=shade, linewidth=0, label=f"{band} to {100 - band}%")
    axes.plot(x, np.resize(np.nanmedian(values, axis=0), x.size), color=BLACK, label="Median")


def _running_mean(values: Floats, window: int) -> Floats:
    present = np.isfinite(values)
    totals, counts = (np.convolve(v, np.ones(window))[: values.size] for v in (np.where(present, values, 0), present))
    return np.divide(totals, counts, out=np.full(values.size, np.nan), where=counts > 0)


def _new_axes(xlabel: str, ylabel: str, title: str | None) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    axes = new_figure(7.5, 4.2).subplots()
    axes.set(xlabel=xlabel, ylabel=literal(ylabel), title=literal(title or ""))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    dress(axes)
    return axes


def _with_legend(axes: Any) -> "Figure":
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return axes.figure
