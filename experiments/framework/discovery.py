"""Finding the experiments: the decorated functions in the modules that are named after a paper."""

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
    "birge": "Birge and Tang 1993",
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
    for module in pkgutil.iter_modules([str(Path(__file__).parents[1])]):
        if module.name.startswith(tuple(PAPERS)):
            for value in vars(import_module(f"experiments.{module.name}")).values():
                if isinstance(value, Experiment):
                    found.update(dict.fromkeys(value.titles, value))
    return {name: found[name] for name in sorted(found, key=reading_order)}


def reading_order(name: str) -> tuple[int, bool, list[int], str]:
    """By paper, tables before figures, and by number."""
    author = name.partition("-")[0]
    numbers = [int(number) for number in re.findall(r"\d+", name)]
    return [*PAPERS, author].index(author), "table" not in name, numbers or [100], name
