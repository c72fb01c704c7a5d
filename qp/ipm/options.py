"""The options of the interior-point loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from qp.arrays import Floats
from qp.settings import Preset, require_between, require_choice, require_count


@dataclass(frozen=True)
class Options:
    """`correctors` picks the search direction:

    - "lifting": as "weighted", but in a long run the centrality correctors only raise products, and raise them further;
      and in a large problem, a step may overshoot the bounds of a few variables, and the last steps do not centre
    - "weighted": Mehrotra's corrector and centrality correctors, each with its best weight (Colombo 2007, 4.3)
    - "unweighted": the same with full weight (3.3)
    - "mehrotra": Mehrotra's corrector alone (3.2)
    - "long-step": no corrector; the longest step towards `centring` * mu in the symmetric neighbourhood (2.3)

    `max_correctors` caps the centrality correctors of an iteration; by default it follows the cost of a
    factorisation. `gamma` is the width of the neighbourhood. `weight_trace` is called for every weighted corrector
    with its iteration, its number (0 is Mehrotra's), the weights tried, and the primal and dual step at each.
    """

    correctors: str = "lifting"
    max_correctors: int | None = None
    gamma: float = 0.1
    centring: float = 0.2
    presolve: bool = True
    weight_trace: Callable[[int, int, Floats, Floats, Floats], object] | None = None

    PAPER: ClassVar[Preset] = {"correctors": "weighted"}  # Colombo's Algorithm 4.1

    def __post_init__(self) -> None:
        require_choice("correctors", self.correctors, ("lifting", "weighted", "unweighted", "mehrotra", "long-step"))
        if self.max_correctors is not None:
            require_count("max_correctors", self.max_correctors)
        require_between("gamma", self.gamma, 0, 1)
        require_between("centring", self.centring, 0, 1)
        require_choice("presolve", self.presolve, (True, False))
