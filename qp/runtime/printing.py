"""The plain iteration log, on standard error."""

import sys

from qp.result import IntegerRecord, Record, Result


def header(record: Record) -> str:
    """The heading of a log of such records."""
    middle = f"{'bound':>17}" if isinstance(record, IntegerRecord) else f"{'primal':>8} {'dual':>8}"
    return f"{'iter':>6} {'time':>8} {'objective':>17} {middle} {'gap':>8} {'inner':>6}"


def format_record(record: Record) -> str:
    """One line of the log, in the columns of `header`. A tilde marks the line's errors as estimates."""
    r = record
    middle = f"{r.bound:17.9e}" if isinstance(r, IntegerRecord) else f"{r.primal_residual:8.1e} {r.dual_residual:8.1e}"
    gap = f"{'~' * r.estimated}{r.gap:.1e}"
    return f"{r.iteration:6d} {r.time:7.2f}s {r.objective:17.9e} {middle} {gap:>8} {r.inner_iterations:6d}"


def print_record(record: Record) -> None:
    if record.iteration == 1:
        print(header(record), file=sys.stderr)
    print(format_record(record), file=sys.stderr, flush=True)


def print_result(result: Result) -> None:
    print(
        f"{result.status}: objective {result.objective:.10g} after {result.iterations} iterations of {result.method}, "
        f"{result.timings['total']:.2f} s",
        file=sys.stderr,
    )
    if result.message:
        print(result.message, file=sys.stderr)
