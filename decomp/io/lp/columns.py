"""The bounds and the integer columns of an LP file."""

import re

import numpy as np

from decomp.io.lp.expressions import limits_at
from decomp.io.lp.tokens import EQUAL, GREATER, LESS, NAME, NUMBER, Tokens, after, before
from decomp.io.text import FileError, quote
from decomp.io.words import first_uses
from qp.arrays import Floats, Ints, first
from qp.problem import admits_no_value

_INDICES = re.compile(r"[(\[].*|\d+")
_ONE_OF_EACH = "a bound has a column on one side of {} and a number on the other"
_SAME_WAY = "the senses on both sides of {} must point the same way"


class Columns:
    """The columns in the order of their first use. `index` gives the column of each spelling, or -1."""

    def __init__(self, tokens: Tokens) -> None:
        self._path, self._spellings = tokens.path, tokens.spellings
        size = len(tokens.spellings)
        self.names: list[str] = []
        self.index = np.full(size, -1, np.int32)
        self.integer, self._binary = np.zeros((2, size), bool)  # these and the rest have room for every spelling
        self._lower, self._upper, self._lines = np.zeros(size), np.full(size, np.inf), np.zeros(size, np.int32)

    def add(self, texts: Ints) -> None:
        new = first_uses(texts, self.index.size)
        new = new[self.index[new] < 0]
        self.index[new] = len(self.names) + np.arange(new.size)
        self.names += map(self._spellings.__getitem__, new.tolist())

    def read_bounds(self, tokens: Tokens) -> None:
        """`x <= 1`, `1 <= x`, `0 <= x <= 1` with any sense, or `x free`. A later bound replaces an earlier one."""
        tokens.refuse(tokens.other_kinds((NAME, NUMBER, LESS, EQUAL, GREATER), "Bounds"))
        kind, sense, number = tokens.kind, tokens.kind >= LESS, tokens.kind == NUMBER
        free = (kind == NAME) & before(kind == NAME) & ~tokens.opens & (tokens.sign == 0) & ~after(sense)
        free[free] = [self._spellings[text].lower() == "free" for text in tokens.text[free].tolist()]
        name = (kind == NAME) & ~free
        between = before(sense) & after(sense)
        tokens.refuse(
            (name & (tokens.sign != 0), "a bound takes no sign on its column {}; write it as a row"),
            (name & before(number) & ~tokens.opens, "a bound takes no coefficient on its column {}; write it as a row"),
            (~sense & ~free & ~before(sense) & ~after(sense | free), "expected a bound, found {}"),
            (sense & ~(before(name) & after(number)) & ~(before(number) & after(name)), _ONE_OF_EACH),
            (number & between, "{} stands between two senses, where a column belongs"),
            (between & ((before(kind) != after(kind)) | (after(kind) == EQUAL)), _SAME_WAY),
            (free & before(before(sense)), "a column cannot have a bound and be {} in one statement"),
        )
        self.add(tokens.text[name])
        places = np.flatnonzero(sense | free)
        stated = sense[places]
        mirrored = number[places - 1]
        lower, upper = np.full((2, places.size), [[-np.inf], [np.inf]])
        sets_lower, sets_upper = np.ones((2, places.size), bool)
        lower[stated], sets_lower[stated], sets_upper[stated] = limits_at(tokens, places[stated], mirrored[stated])
        upper[stated] = lower[stated]
        columns = self.index[tokens.text[places - 1 + 2 * mirrored]]
        self._lower[columns[sets_lower]], self._upper[columns[sets_upper]] = lower[sets_lower], upper[sets_upper]
        self._lines[columns] = tokens.line[places]

    def read_integers(self, tokens: Tokens, binary: bool) -> None:
        """A name that occurs nowhere else is a stray word, unless it differs from a column only in its indices."""
        tokens.refuse(tokens.other_kinds((NAME,), "a list of integer columns"))
        tokens.refuse((tokens.sign != 0, "a list of integer columns has a sign before {}"))
        if (unused := np.flatnonzero(self.index[tokens.text] < 0)).size:
            families = {_INDICES.sub("0", name) for name in self.names}
            for k in unused.tolist():
                if _INDICES.sub("0", tokens.spelling(k)) not in families:
                    raise tokens.error(k, "{} is neither a section's keyword nor a column of the model")
            self.add(tokens.text[unused])
        columns = self.index[tokens.text]
        self.integer[columns] = True
        self._binary[columns] |= binary

    def bounds(self) -> tuple[Floats, Floats]:
        n = len(self.names)
        lower, upper, binary = self._lower[:n], self._upper[:n], self._binary[:n]
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        if (j := first(admits_no_value(lower, upper))) is not None:
            cause = f"its lower bound is {lower[j]:.15g} and its upper bound {upper[j]:.15g}"
            hint = (
                ", as it is binary" if binary[j] else "; the lower bound is 0 unless one is given" * bool(lower[j] == 0)
            )
            raise FileError(
                self._path, int(self._lines[j]), f"column {quote(self.names[j])} admits no value: {cause}{hint}"
            )
        return lower, upper
