"""The block structure that presolve keeps."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Ints, Mask


class Structure(NamedTuple):
    """The block of each row and column, and its class: the same position in blocks that must stay alike.

    Classes are numbered from 0, and a class is removed whole or not at all. `may_fill` allows substitutions that add
    entries. Without them, `held` can mark free rows that must stay, and columns that must stay and keep their bounds.
    """

    row_label: Ints
    col_label: Ints
    row_class: Ints
    col_class: Ints
    may_fill: bool = True
    held: tuple[Mask, Mask] | None = None

    def part(self, rows: Ints, columns: Ints) -> "Structure":
        """The structure of the given rows and columns."""
        labels = self.row_label[rows], self.col_label[columns]
        held = self.held and (self.held[0][rows], self.held[1][columns])
        return Structure(*labels, self.row_class[rows], self.col_class[columns], self.may_fill, held)


def anywhere_in_class(flag: Mask, classes: Ints) -> Mask:
    """For each item, whether some member of its class has the flag."""
    flagged = np.zeros(classes.max(initial=0) + 1, np.bool_)
    flagged[classes[flag]] = True
    return flagged[classes]


def one_per_class(values: Ints, classes: Ints) -> Ints:
    """For each item, the value of one member of its class, the same for all members."""
    chosen = np.empty(classes.max(initial=0) + 1, values.dtype)
    chosen[classes] = values
    return chosen[classes]
