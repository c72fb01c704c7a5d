"""Finding the experiments: the decorated functions in the folders that are named after a paper."""

import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

PAPERS = {
    "gossis": "Gossis 1995",
    "conejo": "Conejo, Nogales and Prieto 2002",
    "gondzio": "Gondzio 1994",
    "birge_tang": "Birge and Tang 1993",
    "colombo": "Colombo 2007",
}


@dataclass(frozen=True, eq=False)
class Experiment:
    """A function of a `Session`, and the title of each table and figure that it writes, by name."""

    script: Callable[[Any], None]
    titles: Mapping[str, str]


def experiment(titles: Mapping[str, str]) -> Callable[[Callable[[Any], None]], Experiment]:
    """Mark a function as an experiment. Asking for any of its names runs it."""
    return lambda script: Experiment(script, titles)


def catalogue() -> dict[str, Experiment]:
    """The experiment behind each name, in reading order."""
    found: dict[str, Experiment] = {}
    for paper in PAPERS:
        for module in pkgutil.iter_modules([str(Path(__file__).parents[1] / paper)]):
            for value in vars(import_module(f"experiments.{paper}.{module.name}")).values():
                if isinstance(value, Experiment):
                    found.update(dict.fromkeys(value.titles, value))
    return {name: found[name] for name in sorted(found, key=reading_order)}


def paper_of(name: str) -> str:
    """The folder of the paper that a table or figure belongs to. Its name starts with the first author."""
    author = name.partition("-")[0]
    return next((paper for paper in PAPERS if paper.startswith(author)), author)


def reading_order(name: str) -> tuple[int, bool, list[int], str]:
    """By paper, tables before figures, and by number."""
    paper = paper_of(name)
    numbers = [int(number) for number in re.findall(r"\d+", name)]
    return [*PAPERS, paper].index(paper), "table" not in name, numbers or [100], name
