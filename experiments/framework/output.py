"""Tables as CSV and Markdown, and the index page. Each file is written whole or not at all."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from decomp.io.output import atomic_write
from experiments.framework.discovery import PAPERS, paper_of, reading_order

FAILED = "failed"
PRINTED, DEFAULT = "as printed", "default"  # the two settings of our own runs
QUICK = " (Quick run, at small sizes.)"
Row = Mapping[str, Any]

_INTRODUCTION = """# The papers' tables and figures

`python -m experiments all` writes this folder. Columns whose heading starts with "published" are the papers'; the
others are measured, with a method's default settings or "as printed" in its paper. A run shows as failed unless it ends
as optimal and its objective agrees with a reference.
MATLAB's flop counter is gone, so operation counts and seconds stand in its place.
"""


def verdict(holds: bool | None, claim: str, evidence: str) -> str:
    """A line on a claim of the paper; None means that it holds in part. Compute `holds` from the measurements."""
    word = "Holds in part" if holds is None else "Holds" if holds else "Does not hold"
    return f"{word}: {claim}. {evidence.rstrip('.')}."


def all_or_some(parts: Iterable[object]) -> bool | None:
    """`holds` for a claim of several parts: True if all are true, False if none is, else None."""
    truths = [bool(part) for part in parts]
    return any(truths) and (all(truths) or None)


def write_table(path: Path, title: str, rows: Sequence[Row], paragraphs: Sequence[str]) -> list[str]:
    """Write `path`.csv and `path`.md, and return their names. A cell that a row lacks stays empty."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    with atomic_write(f"{path}.csv") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(headings)
        writer.writerows([_text(row.get(heading), 12) for heading in headings] for row in rows)
    cells = [[_text(row.get(heading), 9 if _exact(heading) else 3) for heading in headings] for row in rows]
    grid = "\n".join(_line(line) for line in [headings, ["---:"] * len(headings), *cells])
    with atomic_write(f"{path}.md") as stream:
        stream.write("\n\n".join([f"# {path.name}: {title}", grid, *filter(None, paragraphs)]) + "\n")
    return [f"{path.name}.md", f"{path.name}.csv"]


class Index:
    """README.md, and index.json behind it, which lets a run of one experiment keep the lines of the others."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.entries: dict[str, dict[str, Any]] = {}
        page, record = folder / "README.md", folder / "index.json"
        if page.exists() and not page.read_text(encoding="utf-8").startswith(_INTRODUCTION.partition("\n")[0]):
            raise ValueError(f"{page} is not an index of experiments, and would be overwritten")
        if record.exists():
            self.entries = json.loads(record.read_text(encoding="utf-8"))

    @property
    def has_full_results(self) -> bool:
        return any(entry["files"] and not entry["text"].endswith(QUICK) for entry in self.entries.values())

    def record(self, name: str, title: str, text: str, files: Sequence[str] = ()) -> None:
        self.entries[name] = {"title": title, "text": text, "files": list(files)}
        self.entries = {name: self.entries[name] for name in sorted(self.entries, key=reading_order)}
        with atomic_write(self._folder / "index.json") as stream:
            stream.write(json.dumps(self.entries, indent=1) + "\n")
        lines = [_INTRODUCTION]
        for paper, names in groupby(self.entries, paper_of):
            lines += [f"## {PAPERS.get(paper, paper)}", "", "| Name | Subject | Finding |", "|---|---|---|"]
            lines += [*(self._entry(name) for name in names), ""]
        with atomic_write(self._folder / "README.md") as stream:
            stream.write("\n".join(lines))

    def _entry(self, name: str) -> str:
        entry = self.entries[name]
        links = [f"[{Path(file).suffix[1:] if k else name}]({file})" for k, file in enumerate(entry["files"])]
        return _line([", ".join(links) or name, entry["title"], entry["text"]])


def _exact(heading: str) -> bool:
    return any(word in heading for word in ("objective", "optimum", "reference")) and "error" not in heading


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|").replace("\n", " ") for cell in cells) + " |"


def _text(value: Any, digits: int) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        if math.isnan(number):
            return ""
        return f"{number:.0f}" if 10**digits <= abs(number) < 1e5 else f"{number:.{digits}g}"
    return "" if value is None else str(value)
