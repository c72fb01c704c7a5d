"""The options of the inner iteration, for linear and nonlinear problems alike."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from qp.settings import Preset, require_between, require_choice, require_count


@dataclass(frozen=True)
class InnerOptions:
    """`preconditioner` is "partition" or "replicate", the first and second of the paper's section 4. "matched" is the
    choice of its section 5.2: the second if there are linking columns, and else the first. `root_first` makes a
    partition block triangular.

    `inner` is "gmres" (Figure 3) or "simple": one solve with the separable matrix and no correction (3.1). With
    `inexact`, Figure 3's own test alone ends a solve, whatever accuracy the outer loop would like.

    `refinements` is the paper's J, and `loosest` the cap on its adaptive tolerance. `compensation` is the fraction of
    the dropped entries' weight that is added to the diagonal of the linking rows and columns. `diagnose` asks for
    `info["spectral_radius"]`, which the simple iteration always reports.
    """

    preconditioner: str = "partition"
    inner: str = "gmres"
    refinements: int = 2
    loosest: float = 1e-3
    compensation: float = 0.01
    diagnose: bool = False
    inexact: bool = False
    root_first: bool = True

    PAPER: ClassVar[Preset] = {
        "preconditioner": "matched",
        "loosest": 0.95,
        "compensation": 0,
        "inexact": True,
        "root_first": False,
    }

    def __post_init__(self) -> None:
        require_choice("preconditioner", self.preconditioner, ("partition", "replicate", "matched"))
        require_choice("inner", self.inner, ("gmres", "simple"))
        require_count("refinements", self.refinements)
        require_between("loosest", self.loosest, 0, 1)
        if not (isinstance(self.compensation, Real) and 0 <= float(self.compensation) <= 1):
            raise ValueError(f"compensation must lie between 0 and 1, not {self.compensation!r}")
        for name in ("diagnose", "inexact", "root_first"):
            require_choice(name, getattr(self, name), (True, False))
