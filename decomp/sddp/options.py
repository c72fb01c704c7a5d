"""The options of `sddp`."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from qp.settings import require_between, require_choice, require_count


@dataclass(frozen=True)
class Options:
    """`paths` are sampled in each iteration, and `simulations` for an interval of the policy's cost.

    Each stage judges its outcomes by (1 - cvar_weight) * mean + cvar_weight * (mean of the worst 1 - cvar_alpha).
    Either is a number, or a list with one for each stage. Given one, the other defaults as in `stochastic.cvar`.
    """

    seed: int = 0
    paths: int = 1
    simulations: int = 2000
    confidence: float = 0.95
    cvar_alpha: ArrayLike | None = None
    cvar_weight: ArrayLike | None = None
    cut_selection: bool = True

    def __post_init__(self) -> None:
        require_count("seed", self.seed)
        require_count("paths", self.paths, 1)
        require_count("simulations", self.simulations, 2)
        require_between("confidence", self.confidence, 0, 1)
        require_choice("cut_selection", self.cut_selection, (True, False))
