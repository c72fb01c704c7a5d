"""A figure's legend, which lists only the curves that can be seen and says which ones hide each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_CLOSE = 0.015  # of a panel's height; curves that are never further apart look like one


def add_legend(figure: Any, panels: Sequence[Any], columns: int) -> str:
    """Put the labelled lines of `panels` in one legend. Returns remarks for the caption on those not seen."""
    entries: dict[str, Any] = {}
    empty, remarks = set(), []
    for axes in panels:
        lines = [line for line in axes.lines if not line.get_label().startswith("_")]
        shown = [line for line in lines if np.isfinite(line.get_ydata()).any()]
        entries |= {line.get_label(): line for line in shown}
        empty |= {line.get_label() for line in lines if line not in shown}
        where = f" in the panel '{axes.get_title() or axes.get_ylabel()}'" * (len(panels) > 1)
        remarks += [f"These curves coincide{where}: {'; '.join(group)}." for group in _coinciding(axes, shown)]
    if absent := sorted(empty - set(entries)):
        remarks.append(f"Every run failed, so there is no curve, for: {'; '.join(absent)}.")
    handles = [entries[label] for label in sorted(entries)]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize="small", handlelength=3
    )
    return "".join(f" {remark}" for remark in remarks)


def _coinciding(axes: Any, lines: list[Any]) -> list[list[str]]:
    scale = axes.yaxis.get_transform().transform
    reach = _CLOSE * np.ptp(scale(axes.get_ylim()))

    def alike(one: Any, other: Any) -> bool:
        same_x = np.array_equal(one.get_xdata(), other.get_xdata())
        return same_x and np.allclose(scale(one.get_ydata()), scale(other.get_ydata()), 0, reach, equal_nan=True)

    groups: list[list[Any]] = []
    for line in lines:
        if (group := next((group for group in groups if alike(group[0], line)), None)) is None:
            groups.append([line])
        else:
            group.append(line)
    return [[line.get_label() for line in group] for group in groups if len(group) > 1]
