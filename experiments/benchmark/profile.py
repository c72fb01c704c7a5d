"""The performance profile of Dolan and Moré."""

from collections.abc import Mapping, Sequence

import numpy as np

from decomp.plot.style import BLUE, GREEN, ORANGE, PINK, RED, dress, method_style, new_figure, save
from qp.arrays import Floats

_LOOKS = {"auto": (BLUE, "o"), "fastest peer": (RED, "^")}
_LOOKS |= {"ipx": (ORANGE, "D"), "hipo": (RED, "^"), "piqp": (GREEN, "v"), "clarabel": (PINK, "P")}


def slowdowns(times: Mapping[str, Sequence[float]]) -> dict[str, Floats]:
    """Each solver's sorted ratios to the best time on each problem. Failures (NaN) are left out."""
    table = np.array(list(times.values()))
    ratios = table / np.fmin.reduce(table)
    return {name: np.sort(row[np.isfinite(row)]) for name, row in zip(times, ratios, strict=True)}


def draw_profile(times: Mapping[str, Sequence[float]], title: str, path: str) -> None:
    curves, count = slowdowns(times), len(next(iter(times.values())))
    right = 1.5 * max(ratios.max(initial=1.5) for ratios in curves.values())
    figure = new_figure(6.4, 4.2)
    axes = figure.subplots()
    for variant, (name, ratios) in enumerate(curves.items()):
        solved = np.append(np.arange(ratios.size + 1), ratios.size) / count
        style = method_style(name, variant)
        if look := _LOOKS.get(name.partition(" (")[0]):
            style |= {"color": look[0], "marker": look[1], "markerfacecolor": "white", "markersize": 5}
        axes.step(np.r_[1, ratios, right], solved, where="post", label=name, markevery=1 + count // 15, **style)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title=f"{title} ({count})", xlabel="time over the best time", ylabel="share of the problems solved")
    axes.set(xlim=(0.95, right), ylim=(-0.02, 1.03))
    axes.legend(loc="lower right")
    dress(axes)
    save(figure, path)
