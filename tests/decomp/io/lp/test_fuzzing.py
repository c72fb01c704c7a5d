"""Random models in random spellings read back exactly, and a damaged file is refused or read as the grammar says."""

import os
import random
import re
from collections import Counter

import numpy as np
import pytest

import decomp
from decomp.io.text import FileError
from qp import Problem
from tests.files import assert_same_problem

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error", "ignore::decomp.io.text.FileWarning")
ROUNDS = int(os.environ.get("DECOMP_FUZZ_ROUNDS", "250"))
PLAIN = ["x", "y2", "inflow", "nantes", "end_time", "z(1_2)"]
AWKWARD = [*PLAIN, "gen", "bin", "st", "max", "free", "end", "bounds", "e", "E5", "é", "w[a-b,1]", "v.1#2"]
SENSES = {-1: ["<=", "<", "=<"], 0: ["="], 1: [">=", ">", "=>"]}


class Writer:
    """A random problem and one of its many spellings."""

    def __init__(self, seed, pool):
        self.rng = rng = random.Random(seed)
        self.names = rng.sample(pool, rng.randint(1, 5))
        n, m = len(self.names), rng.randint(0, 4)
        self.maximize, self.offset = rng.random() < 0.5, rng.choice([0, self.value()])
        self.c = [self.value() for _ in range(n)]
        self.A = np.array([self.value() * (rng.random() < 0.7) for _ in range(m * n)]).reshape(m, n)
        self.sides, self.bounds = [self.interval() for _ in range(m)], [self.interval() for _ in range(n)]
        root = np.array([[rng.randint(-2, 2) for _ in range(n)] for _ in range(2 * (pool is AWKWARD))]).reshape(-1, n)
        self.Q = root.T @ root * (rng.random() < 0.4) * (-1 if self.maximize else 1)

    def problem(self):
        sides, bounds = np.reshape(self.sides, (-1, 2)).T, np.transpose(self.bounds)
        return Problem(self.c, self.A, *sides, *bounds, self.Q, self.offset, self.maximize)

    def text(self):
        rng, names = self.rng, self.names
        products = [
            (q, f"{a}{self.gap()}*{self.gap()}{b}")
            for a, row in zip(names, self.Q, strict=True)
            for b, q in zip(names, row, strict=True)
            if q
        ]
        lines = [("max" if self.maximize else "min") + rng.choice(["", "imize", "imise", "imum"])]
        lines += [rng.choice([" ", " cost: "]) + self.sum([*zip(self.c, names, strict=True), (self.offset, "")])]
        if products:
            sign = rng.choice([1, -1])
            lines += [f" {' +-'[sign]} [ {self.sum([(sign * q, pair) for q, pair in products])} ]{self.gap()}/ 2"]
        lines += [rng.choice(["Subject To", "SUCH THAT"] + ["st", "s.t.", "ST."] * ("st" not in names))]
        for i, (row, sides) in enumerate(zip(self.A, self.sides, strict=True)):
            shift = rng.choice([0, 0, self.value()])
            terms = [*zip(row, names, strict=True)] + [(shift, "")] * bool(shift)
            lines += [rng.choice([" ", f" r{i}: ", f" r{i} :\n"]) + self.limited(self.sum(terms), sides, shift)]
        lines += [
            "Bounds",
            *(" " + self.limited(name, ends, 0, True) for name, ends in zip(names, self.bounds, strict=True)),
            "End",
        ]
        return "".join(line + rng.choice(["\n", "\n\n", " \\ end + 3 x\n"]) for line in lines)

    def value(self):
        return self.rng.choice([1, -1, self.rng.randint(-800, 800) / 8])

    def interval(self):
        low, high = sorted([self.value(), self.value()])
        return self.rng.choice([(low, high), (low, inf), (-inf, high), (low, low), (-inf, inf)])

    def gap(self):
        return self.rng.choice(["", " ", " ", "\t "])

    def number(self, value):
        return self.rng.choice(["{}", "{:g}", "{:.8e}", "{:.8E}"]).format(float(value))

    def sum(self, terms):
        """Some terms are split in two. A line may end before or after any sign but the first."""
        rng, text = self.rng, ""
        extra = [(self.value(), name) for _, name in terms if rng.random() < 0.2]
        for value, name in [*terms, *extra, *((-value, name) for value, name in extra)]:
            sign = "-" if value < 0 else "+" if text or rng.random() < 0.3 else ""
            if text and not re.search(r"(^|\n)(gen|bin|end|bounds)$", text):
                sign = rng.choice(["{}", "{}", "\n{}", "{}\n"]).format(sign)
            factor = "" if abs(value) == 1 and name and rng.random() < 0.7 else self.number(abs(value))
            text += self.gap() * bool(text) + sign + self.gap() * bool(sign) + factor
            text += (" " if name[:1] in ("e", "E") else self.gap()) * bool(factor) + name
        return text

    def limited(self, middle, ends, shift, is_bound=False):
        rng, (low, high) = self.rng, (self.number(end + shift) for end in ends)
        less, more = (self.gap() + rng.choice(SENSES[way]) + self.gap() for way in (-1, 1))
        forms = [low + less + middle + less + high, high + more + middle + more + low]
        forms += [f"{middle} = {low}"] * (ends[0] == ends[1]) + [middle + more + low] * (ends[1] == inf)
        if ends[0] == -inf:
            forms += [f"{middle} free"] * (ends[1] == inf) if is_bound else [middle + less + high]
        return rng.choice(forms)


def test_round_trips(tmp_path):
    for seed in range(ROUNDS):
        writer = Writer(seed, AWKWARD)
        (tmp_path / "m.lp").write_text(text := writer.text(), "utf-8")
        found = decomp.read(tmp_path / "m.lp").problem
        assert found.col_names == writer.names, text
        assert_same_problem(found, writer.problem(), names=False)


NUMBER = r"(?>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?\b(?![.(]))"
NAME = r"(?>[a-z_](?:[\w.]|\([\w.]*\))*)"
SIGNS, SENSE = r"(?:[-+]\s*)", r"\s*(?>([<>=]=|=[<>]|[<>=]))\s*"
COLUMN = rf"(?!{NUMBER}){NAME}(?!\s*:)"
TERM = rf"(?>{NUMBER}(?:[ \t]*\*[ \t]*|\s*){COLUMN}|{NUMBER}|{COLUMN})"
SUM, LIMIT = rf"(?:{SIGNS}*{TERM}(?:\s*{SIGNS}+{TERM})*)", rf"({SIGNS}*{NUMBER})"
LABEL = r"(?:[^\s:+<>=-]+\s*:\s*)?"


def by_the_grammar(text):
    """The objective, rows and bounds of a linear model, by regular expressions that share nothing with the reader."""

    def signed(text):
        return (-1) ** re.match(r"[-+\s]*", text)[0].count("-") * float(text.lstrip("+- \t\n") or 1)

    def terms(text):
        total = Counter()
        for signs, term in re.findall(rf"({SIGNS}*)({TERM})", text):
            factor, name = re.fullmatch(rf"({NUMBER})?[\s*]*(.*)", term).groups("")
            total[name] += signed(signs + factor)
        return total

    def statements(text, middle):
        forms = rf"{LIMIT}{SENSE}({middle})(?:{SENSE}{LIMIT})?|({middle})?(?:{SENSE}{LIMIT}|[ \t]+(free))"
        while text := text.lstrip(": \t\n"):
            match = re.match(rf"{LABEL}(?:{forms})", text)
            left, turned, inner, sense, right, outer, only_sense, only_right, free = match.groups()
            if left and not right and set(terms(inner)) == {""}:  # of two numbers, the first is the sum
                left, inner, sense, right = None, left, turned, inner
            limits = [(left, turned, "<>"), (right or only_right, sense or only_sense, "><")]
            ends = {0: -inf, 1: inf} if free else {}
            for value, way, order in limits:
                ends |= {k: signed(value) for k in (0, 1) if value and order[1 - k] not in way}
            yield terms(inner or outer or ""), ends
            text = text[match.end() :]

    subject_to = r"(?:subject\s+to|such\s+that|st\.?|s\.t\.?)(?![\w.])[\s:]*?"
    parts = rf"\s*(min|max)\w*(.*?)(?:^\s*{subject_to}(.*?))?(?:^\s*bounds?\b(.*))?^\s*end\s*"
    sense, objective, rows, bounds = re.fullmatch(parts, re.sub(r"\\.*", "", text.lower()), re.S | re.M).groups("")
    cost = terms(re.fullmatch(rf"[\s:]*{LABEL}({SUM}?)\s*", objective)[1])
    return sense == "max", cost, list(statements(rows, SUM)), list(statements(bounds, NAME))


def damaged(text, rng):
    place = rng.randrange(len(text))
    insert = rng.choice(["", "", " ", "\n", *"+-<>=:.1q*^[](),;/%€", " 2 ", " y2 "])
    return text[:place] + insert + text[place + rng.choice([0, 1, 1, 3]) :]


def test_a_damaged_file_is_refused_or_read_by_the_grammar(tmp_path):
    outcomes = Counter()
    for seed in range(3 * ROUNDS):
        (tmp_path / "m.lp").write_text(text := damaged(Writer(seed, PLAIN).text(), random.Random(-seed)), "utf-8")
        try:
            p = decomp.read(tmp_path / "m.lp").problem
        except FileError as error:
            assert "no columns" in error.message or (error.line and "'" in error.message), text
            outcomes["refused"] += 1
            continue
        if re.search(r"[^\w.()]|\(.*\(", "".join(p.col_names + p.row_names).replace("(1_2)", "")):  # rare in names
            continue
        outcomes["read"] += 1
        maximize, cost, rows, bounds = by_the_grammar(text)
        names = [name.lower() for name in p.col_names]
        assert set(names) == {name for terms in (cost, *(terms for terms, _ in rows + bounds)) for name in terms} - {""}
        assert (p.maximize, p.offset, *p.c) == pytest.approx((maximize, cost[""], *(cost[n] for n in names))), text
        for found, low, high, (terms, ends) in zip(p.A.toarray(), p.row_lower, p.row_upper, rows, strict=True):
            expected = *(terms[name] for name in names), ends.get(0, -inf) - terms[""], ends.get(1, inf) - terms[""]
            assert (*found, low, high) == pytest.approx(unlimited(expected, 2)), text
        for name, low, high in zip(names, p.lower, p.upper, strict=True):
            stated = {0: 0, 1: inf} | {k: end for terms, ends in bounds if name in terms for k, end in ends.items()}
            assert [low, high] == unlimited(list(stated.values()), 2), text
    assert min(outcomes["read"], outcomes["refused"]) > ROUNDS / 2


def unlimited(values, count):
    """The last values are bounds, which are infinite from 1e20 on."""
    return [*values[:-count], *(end * inf if abs(end) >= 1e20 else end for end in values[-count:])]
