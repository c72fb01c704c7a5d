"""Seeded generators of test problems: the same arguments always give the same problem."""

from decomp.models.capacity import capacity_expansion
from decomp.models.charging import vehicle_charging
from decomp.models.multicommodity import multicommodity_flow
from decomp.models.telecommunication import telecom
from decomp.models.thesis import (
    THESIS_SIZES,
    hilbert,
    klee_minty,
    linear_ordering,
    random_lp,
    random_qp,
    random_spd,
    thesis_blocks,
)
from decomp.nonlinear.power_flow.model import PowerFlow

__all__ = [
    "THESIS_SIZES",
    "PowerFlow",
    "capacity_expansion",
    "hilbert",
    "klee_minty",
    "linear_ordering",
    "multicommodity_flow",
    "random_lp",
    "random_qp",
    "random_spd",
    "telecom",
    "thesis_blocks",
    "vehicle_charging",
]
