"""The objective and the rows of an LP file. Columns are still given by the numbers of their spellings."""

from typing import NamedTuple

import numpy as np

from decomp.io.lp.tokens import (
    ARROW,
    CLOSE,
    EQUAL,
    GREATER,
    LABEL,
    LESS,
    NAME,
    NUMBER,
    OPEN,
    POWER,
    SLASH,
    TIMES,
    Tokens,
    after,
    before,
)
from qp.arrays import Floats, Ints, Mask, first
from qp.problem import INFINITE, admits_no_value

NO_LABEL = -1
_IN_OBJECTIVE = NAME, NUMBER, OPEN, CLOSE, POWER, TIMES, SLASH


class Objective(NamedTuple):
    """The sum of the linear terms, the constant, and half of `weights` times the products of `left` and `right`."""

    columns: Ints
    costs: Floats
    constant: float
    left: Ints
    right: Ints
    weights: Floats


class Rows(NamedTuple):
    """The label, line and bounds of each row, and then the entries."""

    labels: Ints
    lines: Ints
    lower: Floats
    upper: Floats
    rows: Ints
    columns: Ints
    values: Floats


class _Terms:
    """The terms in a run of tokens. One that is not `leading` needs a sign, and `ignored` tokens are part of none."""

    def __init__(self, tokens: Tokens, leading: Mask, ignored: Mask) -> None:
        self._tokens = tokens
        self.names, numbers = (tokens.kind == NAME) & ~ignored, (tokens.kind == NUMBER) & ~ignored
        self.coefficients = numbers & after(self.names & (tokens.sign == 0) & ~leading)
        self.constants = numbers & ~self.coefficients
        self._scaled = before(self.coefficients)
        unsigned = (self.names | numbers | (tokens.kind == OPEN)) & (tokens.sign == 0) & ~leading & ~self._scaled
        self.sign_fault = unsigned, "expected a sign, a sense or a section's keyword before {}"

    def factors(self, names: Ints) -> Floats:
        """The signed coefficients of these names."""
        return self._tokens.values(names - self._scaled[names])

    def infinity_fault(self, finite: Mask) -> tuple[Mask, str]:
        return finite & np.isinf(self._tokens.magnitudes).take(self._tokens.text), "expected a finite number, found {}"


def read_objective(tokens: Tokens) -> Objective:
    """[label:] terms, among which there may be brackets such as `[ x ^ 2 + 2 x * y ] / 2`."""
    tokens = tokens[1:] if len(tokens) and tokens.kind[0] == LABEL else tokens
    opening, closing, power, times, slash = (tokens.kind == kind for kind in (OPEN, CLOSE, POWER, TIMES, SLASH))
    depth = np.cumsum(opening) - np.cumsum(closing)
    inside, unsigned = depth > 0, tokens.sign == 0
    two = unsigned & (tokens.values(slice(None)) == 2)
    terms = _Terms(tokens, before(opening, True), before(power | times | slash))
    tokens.refuse(
        tokens.other_kinds(_IN_OBJECTIVE, "the objective; is Subject To missing?"),
        ((depth < 0) | (depth > 1), "{} matches no bracket"),
        ((power | times) & ~inside, "{} belongs in a bracket of quadratic terms, as in [ x ^ 2 + 2 x * y ] / 2"),
        ((power | times) & ~before(terms.names), "expected a column before {}"),
        (power & ~after(two), "expected 2 after {}: a square is the only power"),
        (times & ~after(unsigned & (tokens.kind == NAME)), "expected a column after {}"),
        (closing & ~(after(slash) & after(after(two))), "expected / 2 after {}"),
        (slash & ~before(closing), "{} only follows a bracket of quadratic terms; write a fraction as a decimal"),
        terms.sign_fault,
        (inside & (terms.constants | (terms.names & ~after(power | times))), "{} is in a bracket, but not quadratic"),
        (inside & ~after(np.ones_like(inside)), "the bracket is still open after {}"),
        terms.infinity_fault(tokens.kind == NUMBER),
    )
    linear, left = np.flatnonzero(terms.names & ~inside), np.flatnonzero(terms.names & inside)
    right = left + 2 * times[left + 1]
    weights = terms.factors(left) * tokens.values(opening)[np.cumsum(opening)[left] - 1]
    constant, text = float(tokens.values(terms.constants).sum()), tokens.text
    return Objective(text[linear], terms.factors(linear), constant, text[left], text[right], weights)


def read_rows(tokens: Tokens) -> Rows:
    """[label:] and then `sum <= number`, `number <= sum` or `number <= sum <= number`, with any sense.

    A row ends at the next label, or with the line whose last token is the number after a sense.
    """
    tokens.refuse(
        (tokens.kind == ARROW, "indicator constraints are not supported: {}"),
        (tokens.among(OPEN, POWER), "quadratic constraints are not supported: {}"),
    )
    tokens.refuse(tokens.other_kinds((LABEL, NAME, NUMBER, LESS, EQUAL, GREATER), "a linear row"))
    label, sense = tokens.kind == LABEL, tokens.kind >= LESS
    starts = label | (before((tokens.kind == NUMBER) & before(sense)) & tokens.opens)
    starts[:1] = True
    terms = _Terms(tokens, starts | before(label | sense), label)
    layout = _Layout(tokens, starts, sense, terms)
    in_sum = layout.in_sum
    tokens.refuse(terms.sign_fault, *layout.faults(), terms.infinity_fault(in_sum))
    heads, names, constants = np.flatnonzero(starts), np.flatnonzero(terms.names), terms.constants & in_sum
    shift = np.bincount(layout.row[constants], tokens.values(constants), heads.size)
    lower, upper = layout.bounds()
    labels = np.where(label[heads], tokens.text[heads], NO_LABEL)
    entries = layout.row.take(names), tokens.text.take(names), terms.factors(names)
    return Rows(labels, tokens.line[heads], lower - shift, upper - shift, *entries)


class _Layout:
    """The row of each token, and its side: the number of senses before it in that row."""

    def __init__(self, tokens: Tokens, starts: Mask, sense: Mask, terms: _Terms) -> None:
        self._tokens, self._starts, self._sense, self._terms = tokens, starts, sense, terms
        self.row = np.cumsum(starts, dtype=np.int32) - 1
        self._senses = np.flatnonzero(sense)
        self._rows = int(starts.sum())
        self._count = np.bincount(self.row[self._senses], minlength=self._rows).astype(np.int32)
        self._side = np.cumsum(sense, dtype=np.int32) - (np.cumsum(self._count, dtype=np.int32) - self._count)[self.row]
        self._named = np.zeros((2, self._rows), bool)  # whether a row has a column before its first sense, and after
        self._named[np.minimum(self._side[terms.names], 1), self.row[terms.names]] = True
        self._turned = ~self._named[0] & (self._named[1] | (self._count > 1))  # the sum follows the first sense
        self.in_sum = (self._side == self._turned.take(self.row)) & ~sense & (tokens.kind != LABEL)

    def faults(self) -> list[tuple[Mask, str]]:
        kind, sense, starts, row = self._tokens.kind, self._sense, self._starts, self.row
        last, outer = after(starts, True), ~self.in_sum & ~sense & (kind != LABEL)
        leading = starts | before(sense | (kind == LABEL))
        later = self._senses[self._side[self._senses] > 1]
        earlier = self._senses[after(self._side[self._senses] > 1)]
        mixed = np.zeros_like(sense)
        mixed[later] = (kind[later] != kind[earlier]) | (kind[later] == EQUAL)
        no_left = sense & (self._side == 1) & leading & self._turned.take(row)
        torn = last & ~self._named.any(axis=0).take(row) & after(kind != LABEL)
        return [
            (outer & self._terms.names, "the column {} is on the right-hand side; move it to the left"),
            (outer & ~leading, "a bound of a row is one number, but goes on with {}"),
            (sense & (self._side > 1 + self._turned.take(row)), "{} is one sense too many for its row"),
            (sense & (last | after(sense)), "expected a number after {}"),
            (no_left, "expected a number or a sum before {}"),
            (mixed, "a range needs two senses that point the same way, but has {} second"),
            (last & (self._side == 0), "the row ends at {} without a sense"),
            (torn, "the row ends at {} without a column; keep a coefficient on the line of its column"),
        ]

    def bounds(self) -> tuple[Floats, Floats]:
        tokens, senses = self._tokens, self._senses
        rows = self.row[senses]
        mirrored = self._turned[rows] & (self._side[senses] == 1)
        values, is_lower, is_upper = limits_at(tokens, senses, mirrored)
        lower, upper = np.full(self._rows, -np.inf), np.full(self._rows, np.inf)
        lower[rows[is_lower]], upper[rows[is_upper]] = values[is_lower], values[is_upper]
        if (i := first(admits_no_value(lower, upper))) is not None:
            cause = f"its lower bound is {lower[i]:.15g} and its upper bound {upper[i]:.15g}"
            raise tokens.error(int(np.searchsorted(self.row, i)), f"the row that starts at {{}} cannot hold: {cause}")
        return lower, upper


def limits_at(tokens: Tokens, senses: Ints, mirrored: Mask) -> tuple[Floats, Mask, Mask]:
    """The number after each sense, or before a `mirrored` one, and whether it is a lower and an upper bound."""
    kind, values = tokens.kind[senses], tokens.values(senses + 1 - 2 * mirrored)
    values = np.where(np.abs(values) >= INFINITE, np.copysign(np.inf, values), values)
    return values, kind != np.where(mirrored, GREATER, LESS), kind != np.where(mirrored, LESS, GREATER)
