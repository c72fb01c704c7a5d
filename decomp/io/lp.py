"""CPLEX LP files. HiGHS parses them; this module finds the line of a fault, and refuses what HiGHS would drop."""

import re
import tempfile
from bisect import bisect_left
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from decomp.io.limits import Limits
from decomp.io.mps import RELAXED
from decomp.io.text import FileError, quote, read_lines, warn
from qp.problem import Problem

_NUMBER = r"(?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_SECTION = re.compile(
    r"^[ \t]*(?:(?P<objective>m(?:in|ax)(?:imi[sz]e|imum)?)|(?P<rows>subject\s+to|such\s+that|st|s\.t\.)|(?P<sos>sos)"
    r"|(?P<semi>semi-continuous|semis?)|(?P<end>end)|(?P<other>bounds?|bin(?:ary|aries)?|gen(?:erals?)?|integers?))"
    r"(?!\S)(?![ \t]*[:<>=])",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"\\.*")
_EMPTY_SOS = re.compile(r"^sos(?=\s+end\b)", re.IGNORECASE | re.MULTILINE)  # some tools write it, and HiGHS refuses it
_RIGHT_SIDE = rf"[<>=]\s*(?:[-+]\s*)?(?:{_NUMBER}|(?i:inf(?:inity)?))"
_ROW_END = re.compile(rf"{_RIGHT_SIDE}[ \t]*$", re.MULTILINE)
_LEFT_CONSTANT = re.compile(rf"{_RIGHT_SIDE}|(?<![^\s:+-])({_NUMBER})(?=\s*[-+<>=]|(\s+\.?\d))")
_MALFORMED = "the statement that starts with {} is not in the LP format"
_REFUSED_SECTIONS = {"sos": "special ordered sets", "semi": "semi-continuous bounds"}
_REFUSED_ROWS = {r"->": "indicator constraints", r"(?<![^\s:+-])\[": "quadratic constraints"}
# Gurobi writes names such as x[1,a-b]. HiGHS takes these signs for operators, so it gets private letters instead.
_INDEX = re.compile(r"(?<=[\w\])])\[[^\s\[\]^*]*\]")
_HIDE = {ord(sign): 0xE000 + ord(sign) for sign in "[]+-:/<>="}
_SHOW = {private: sign for sign, private in _HIDE.items()}
_SMALLEST = 1e-12  # the least that HiGHS's threshold for dropping a coefficient can be


def read_lp(path: Path, limits: Limits) -> Problem:
    text = _COMMENT.sub("", "\n".join(read_lines(path, limits))).replace("\N{NO-BREAK SPACE}", " ")
    source = _Source(path, _EMPTY_SOS.sub("", text))
    source.refuse_unsupported()
    model, log = _parse(source.text)
    if model is None:
        raise source.syntax_error()
    lp, hessian, Q = model.lp_, model.hessian_, None
    if not lp.num_col_:
        raise FileError(path, None, "the model has no columns")
    if any(map(int, lp.integrality_)):
        warn(path, None, RELAXED)
    if f"{_SMALLEST}: ignored" in log:
        warn(path, None, f"coefficients of at most {_SMALLEST} are dropped from an LP file; an MPS file keeps them")
    matrix = lp.a_matrix_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, lp.num_col_))
    if hessian.dim_:
        half = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(hessian.dim_,) * 2)
        Q = half + sp.tril(half, -1).T
    bounds = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    rows, columns = ([name.translate(_SHOW) for name in names] for names in (lp.row_names_, lp.col_names_))
    names = rows if len(rows) == lp.num_row_ else None, columns
    try:
        return Problem(lp.col_cost_, A, *bounds, Q, lp.offset_, int(lp.sense_) < 0, *names)
    except ValueError as error:
        raise FileError(path, source.bound_line(str(error)), str(error)) from None


def _parse(text: str) -> tuple[Any, str]:
    """The model, or None if HiGHS refuses the text, and HiGHS's log."""
    import highspy

    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model.lp"), Path(folder, "log")
        copy.write_text(_INDEX.sub(lambda index: index[0].translate(_HIDE), text) + "\n", encoding="utf-8")
        solver = highspy.Highs()
        options = {"log_to_console": False, "log_file": str(log), "small_matrix_value": _SMALLEST}
        for name, value in (options | {"large_matrix_value": 1e300, "infinite_cost": 1e300}).items():
            solver.setOptionValue(name, value)
        failed = solver.readModel(str(copy)) == highspy.HighsStatus.kError
        solver.setOptionValue("log_file", "")  # closes it
        return None if failed else solver.getModel(), log.read_text(errors="replace")


class _Source:
    """The text without its comments, and the kind and extent of each section."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        headers = list(_SECTION.finditer(text))
        ends = [header.start() for header in headers[1:]] + [len(text)]
        self.sections = [(header.lastgroup, header.end(), end) for header, end in zip(headers, ends, strict=False)]
        self._preamble = text[: headers[0].start()] if headers else text

    def refuse_unsupported(self) -> None:
        if self._preamble.strip():
            raise self._error(0, "expected Minimize or Maximize, found {}")
        for kind, start, end in self.sections:
            if kind in _REFUSED_SECTIONS and self.text[start:end].strip():
                raise self._error(start, _REFUSED_SECTIONS[kind] + " are not supported: {}")
            if kind == "rows":
                self._refuse_rows(start, end)
        if not any(kind == "end" for kind, _, _ in self.sections):
            line = self.text.rstrip().count("\n") + 1
            raise FileError(self.path, line, "the file ends without End, so it may be truncated")

    def syntax_error(self) -> FileError:
        """Bisect for the first statement that HiGHS refuses, since it names no line itself."""
        cuts = [0]
        for kind, start, end in self.sections:
            if kind == "end":
                break
            statement_end = _ROW_END if kind == "rows" else re.compile(r"\Z" if kind == "objective" else r"\n")
            cuts += [start, *(match.end() for match in statement_end.finditer(self.text, start, end)), end]
        failing = bisect_left(cuts, True, 1, key=lambda cut: _parse(self.text[:cut] + "\nend")[0] is None)
        return self._error(cuts[failing - 1], _MALFORMED)

    def bound_line(self, message: str) -> int | None:
        """The last line that bounds the column of which `message` says that it admits no value."""
        if (column := re.match(r"column \d+ \((.*)\) admits", message)) is None:
            return None
        bounds = re.finditer(rf"(?<![^\s<>=]){re.escape(column[1])}\s*[<>=]", self.text)
        return max((self.text.count("\n", 0, match.start()) + 1 for match in list(bounds)[-1:]), default=None)

    def _refuse_rows(self, start: int, end: int) -> None:
        for pattern, feature in _REFUSED_ROWS.items():
            if match := re.compile(pattern).search(self.text, start, end):
                raise self._error(match.start(), feature + " are not supported: {}")
        statement = start
        for match in _LEFT_CONSTANT.finditer(self.text, start, end):
            if not match[1]:
                statement = match.end()
            elif match[2]:  # two numbers in a row, of which HiGHS 1.15 drops the first
                raise self._error(statement, _MALFORMED)
            elif float(match[1]):
                advice = "move it to the right, and write a range as two rows"
                raise self._error(match.start(), "a row has a constant on its left at {}; " + advice)

    def _error(self, position: int, template: str) -> FileError:
        """The error at the first word from `position` on; the rest of its line goes into the template."""
        rest = self.text[position:].lstrip()
        line = self.text.count("\n", 0, len(self.text) - len(rest)) + 1
        return FileError(self.path, line, template.format(quote(rest.partition("\n")[0].strip())))
