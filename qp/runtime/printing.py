"""The plain iteration log, on standard error."""

import sys

from qp.result import Record, Result

HEADER = f"{'iter':>6} {'time':>8} {'objective':>17} {'primal':>8} {'dual':>8} {'gap':>8} {'inner':>6}"


def format_record(record: Record) -> str:
    """One line of the log, in the columns of `HEADER`."""
    return (
        f"{record.iteration:6d} {record.time:7.2f}s {record.objective:17.9e} {record.primal_residual:8.1e} "
        f"{record.dual_residual:8.1e} {record.gap:8.1e} {record.inner_iterations:6d}"
    )


def print_record(record: Record) -> None:
    if record.iteration == 1:
        print(HEADER, file=sys.stderr)
    print(format_record(record), file=sys.stderr, flush=True)


def print_result(result: Result) -> None:
    print(
        f"{result.status}: objective {result.objective:.10g} after {result.iterations} iterations of {result.method}, "
        f"{result.timings['total']:.2f} s",
        file=sys.stderr,
    )
    if result.message:
        print(result.message, file=sys.stderr)
