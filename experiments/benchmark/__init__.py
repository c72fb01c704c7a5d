"""python -m experiments benchmark: our methods beside other solvers, each answer checked before its time counts."""

from experiments.benchmark.command import main

__all__ = ["main"]
