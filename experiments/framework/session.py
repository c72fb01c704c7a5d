"""One run of the experiments: checked solves, progress, and the files."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import decomp
import qp
from decomp.io.output import require_writable
from experiments.framework.discovery import Experiment, paper_of
from experiments.framework.output import FAILED, QUICK, Index, Row, write_table
from experiments.framework.references import MissingData, reference_optimum

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """A result, and its objective's `error` against the reference, relative to 1 + |reference|."""

    result: qp.Result
    error: float
    ok: bool
    processor_seconds: float = math.inf

    @property
    def seconds(self) -> float:
        """The elapsed time, or the processor's if that is less, as it is on a busy machine."""
        return min(self.result.timings["total"], self.processor_seconds)

    def cell(self, value: Any) -> Any:
        """`value`, or the words that show a failed run as failed."""
        reason = "wrong objective" if self.result.status == "optimal" else self.result.status
        return value if self.ok else f"{FAILED} ({reason})"


class Session:
    """What an experiment gets. With `quick` it keeps to small sizes. With `by_paper` each paper has a subfolder."""

    def __init__(self, out: Path, quick: bool = False, by_paper: bool = False) -> None:
        out.mkdir(parents=True, exist_ok=True)
        require_writable(out / "README.md")
        self.out, self.quick, self._by_paper = out, quick, by_paper
        self._index = Index(out)
        if quick and self._index.has_full_results:
            raise ValueError(f"{out} has the results of a full run, which a quick one would overwrite")
        self._pending: dict[str, str] = {}
        self._warmed: set[tuple[object, ...]] = set()

    def run(self, experiment: Experiment) -> None:
        """Run a script. If it stops short, the index says so for what it has not written."""
        self._pending = dict(experiment.titles)
        try:
            experiment.script(self)
        except Exception as error:
            skipped = isinstance(error, MissingData)
            for name, title in self._pending.items():
                if not (skipped and name in self._index.entries):
                    self._index.record(name, title, f"Not run: {error}." if skipped else f"Broke off: {error!r}.")
            raise

    def sizes(self, full: Sequence[T], quick: int) -> Sequence[T]:
        """All of `full`, or its first `quick` items in a quick run."""
        return full[:quick] if self.quick else full

    def solve(
        self,
        label: str,
        problem: Any,
        method: str,
        optimum: float | Callable[[qp.Result], float] | None = None,
        accuracy: float = 1e-5,
        **options: Any,
    ) -> Outcome:
        """`qp.solve` for a `qp.Problem`, else `decomp.solve`; then `check`.

        `optimum` defaults to HiGHS's, and may be a function of the result.
        """
        self.warm_up(problem, method, **options)
        began = time.process_time()
        result = _solver(problem)(problem, method, **options)
        spent = time.process_time() - began
        optimum = optimum(result) if callable(optimum) else optimum
        outcome = self.check(label, result, reference_optimum(problem) if optimum is None else optimum, accuracy)
        return replace(outcome, processor_seconds=spent)

    def warm_up(self, problem: Any, method: str, **options: Any) -> None:
        """Before a method's first use with these options, take two iterations, so that no timed run loads kernels."""
        if (key := (method, *options, *(v for v in options.values() if isinstance(v, str)))) not in self._warmed:
            self._warmed.add(key)
            unwatched = {name: value for name, value in options.items() if not callable(value)}
            _unless_interrupted(_solver(problem)(problem, method, **{**unwatched, "max_iter": 2, "time_limit": None}))

    def check(self, label: str, result: qp.Result, optimum: float, accuracy: float = 1e-5) -> Outcome:
        """Judge a result, and print a line of progress. A solve that Ctrl-C ended ends the run."""
        _unless_interrupted(result)
        error = abs(result.objective - optimum) / (1 + abs(optimum))
        outcome = Outcome(result, error, bool(result.status == "optimal" and error <= accuracy))
        ending = outcome.cell("optimal")
        self.progress(f"  {label}, {result.method}: {ending}, {result.iterations} iterations, {outcome.seconds:.2f} s")
        return outcome

    def table(self, name: str, rows: Sequence[Row], verdict: str, note: str = "") -> None:
        """Write a table from one mapping per row. Start the heading of a paper's own column with "published"."""
        verdict += QUICK * self.quick
        self._finish(name, verdict, write_table(self._folder(name) / name, self._title(name), rows, [verdict, note]))

    def figure(self, name: str, figure: Any, caption: str) -> None:
        """Write a Matplotlib figure. The caption goes into the index."""
        from decomp.plot.style import save

        self._title(name)
        save(figure, self._folder(name) / f"{name}.png")
        self._finish(name, caption + QUICK * self.quick, [f"{name}.png"])

    def progress(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def _title(self, name: str) -> str:
        if name not in self._pending:
            raise ValueError(f"{name} is not among the outputs still to be written: {', '.join(self._pending)}")
        return self._pending[name]

    def _folder(self, name: str) -> Path:
        folder = self.out / paper_of(name) if self._by_paper else self.out
        folder.mkdir(exist_ok=True)
        return folder

    def _finish(self, name: str, text: str, files: list[str]) -> None:
        files = [(self._folder(name) / file).relative_to(self.out).as_posix() for file in files]
        self._index.record(name, self._pending.pop(name), text, files)
        self.progress(f"  wrote {self.out / files[0]}")


def _solver(problem: Any) -> Any:
    return qp.solve if isinstance(problem, qp.Problem) else decomp.solve


def _unless_interrupted(result: qp.Result) -> None:
    if result.status == "interrupted":
        raise KeyboardInterrupt
