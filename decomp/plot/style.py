"""What all figures share: a fixed look for each method, the axes' dress, and saving."""

import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from decomp.io.output import atomic_write
from decomp.io.text import FileError
from decomp.methods import METHODS
from qp.methods import METHODS as QP_METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart, and two darker ones.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
BLACK, GREY, VIOLET = "#222222", "#888888", "#5e3c99"
# A colour and a marker for each method, in the order of its table. No two methods of a table share a marker, so
# that they stay apart in greyscale too.
_BLOCK_LOOKS = zip((BLUE, BLACK, RED, SKY, GREY, GREEN, ORANGE, PINK, VIOLET, BLACK, RED), "os^D<vPX*>h", strict=True)
_QP_LOOKS = zip((BLUE, RED, GREEN, ORANGE, BLACK, PINK, SKY, VIOLET, GREY), "hs^DxvP>*", strict=True)
_LOOKS = dict(zip(METHODS, _BLOCK_LOOKS, strict=False)) | dict(zip(QP_METHODS, _QP_LOOKS, strict=False))
_SPARE_MARKERS = "pd8H1234+"
_LINES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def method_style(method: str, variant: int = 0) -> dict[str, Any]:
    """Keywords for `Axes.plot`. A name always has the same colour and marker; its variants differ in dashes."""
    code = zlib.crc32(method.encode())
    colours = sorted({colour for colour, _ in _LOOKS.values()})
    spare = colours[code % len(colours)], _SPARE_MARKERS[code // len(colours) % len(_SPARE_MARKERS)]
    colour, marker = _LOOKS.get(method, spare)
    see_through = method == "direct"  # it takes the same steps as schur, and would hide it
    return {
        "color": colour,
        "marker": marker,
        "markersize": 8 if marker == "*" or see_through else 5,
        "markerfacecolor": "none" if see_through else "white" if variant % 2 else colour,
        "linestyle": _LINES[variant % len(_LINES)],
        "linewidth": 0.7 if see_through else 1.4,
    }


def new_figure(width: float, height: float) -> "Figure":
    """A figure of that many inches that belongs to no window and to no pyplot state."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def dress(axes: "Axes") -> None:
    """A light grid behind the data, and no box."""
    axes.grid(color="#e4e4e4", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not take for mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def figure_format(path: Path) -> str:
    """The image format that a path's extension names."""
    if (name := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise FileError(path, None, f"a figure's name must end in one of: .{', .'.join(_FORMATS)}")
    return name


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a figure whole or not at all."""
    name = figure_format(Path(path))
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=name, dpi=150)
