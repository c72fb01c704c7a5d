"""Finding the files that belong to a path: the rest of an SMPS triple, or a model and its `.dec`."""

import os
from pathlib import Path
from typing import NamedTuple

from decomp.io.output import COMPRESSORS
from decomp.io.text import FileError

_KINDS = {
    **dict.fromkeys((".mps", ".qps"), "mps"),
    **dict.fromkeys((".cor", ".core"), "core"),
    **dict.fromkeys((".tim", ".time"), "time"),
    **dict.fromkeys((".sto", ".stoch", ".stoc"), "stoch"),
    ".lp": "lp",
    ".dec": "dec",
    ".m": "matpower",
}
_SUFFIXES = {"core": ".cor, .core or .mps", "time": ".tim or .time", "stoch": ".sto or .stoch"}


class ModelFiles(NamedTuple):
    """The files of one model. `stages` holds the time and stoch files of a stochastic program."""

    model: Path
    stages: tuple[Path, Path] | None
    dec: Path | None

    def all(self) -> list[Path]:
        return [path for path in (self.model, *(self.stages or ()), self.dec) if path is not None]


def model_files(path: object, dec: object = None) -> ModelFiles:
    """The files that the arguments of `decomp.read` stand for."""
    given = _as_path(path, "path")
    model = main_file(given)
    blocks = _as_path(dec, "dec") if dec is not None else given if kind_of(given) == "dec" else None
    if kind_of(model) == "matpower" or (blocks is not None and kind_of(model) == "mps"):
        return ModelFiles(model, None, blocks)
    if (triple := smps_triple(model)) is not None:
        return ModelFiles(triple[0], triple[1:], blocks)
    if blocks is None and not _dec_beside(model):
        _refuse_lost_core(model)
    return ModelFiles(model, None, blocks or _dec_beside(model))


def _as_path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be the name of a file, not {value!r}")
    return Path(os.path.expanduser(value))


def kind_of(path: Path) -> str:
    """What a file holds, by its extension; empty if that is unknown."""
    return _KINDS.get(_plain(path).suffix.lower(), "")


def stem_of(path: Path) -> str:
    return _plain(path).stem if kind_of(path) else uncompressed(path).name


def main_file(path: Path) -> Path:
    """The file that a path stands for: itself, the model beside a `.dec`, or the one model in a folder."""
    if not os.path.exists(path):
        raise FileError(path, None, "no such file or folder")
    if path.is_dir():
        found = _files(path, "stoch") or _files(path, "core") or _files(path, "mps", "lp", "matpower")
        return _only(path, found, "model", ".mps, .qps, .lp, .m or SMPS")
    if kind_of(path) == "dec":
        return _only(path, _same_stem(path, _files(path.parent, "mps", "lp")), "model", "same name, .mps or .lp")
    return path


def _dec_beside(model: Path) -> Path | None:
    found = _same_stem(model, _files(model.parent, "dec"))
    return found[0] if found else None


def smps_triple(path: Path) -> tuple[Path, Path, Path] | None:
    """The core, time and stoch files, if `path` is one of them."""
    kind, folder = kind_of(path), path.parent
    if kind not in ("core", "time", "stoch") and not (kind == "mps" and _is_core(path)):
        return None
    cores = _files(folder, "core")
    if not _same_stem(path, cores):
        plain = _files(folder, "mps")
        cores = _same_stem(path, plain) or cores or plain
    return (
        path if kind in ("core", "mps") else _partner(path, cores, "core"),
        path if kind == "time" else _partner(path, _files(folder, "time"), "time"),
        path if kind == "stoch" else _partner(path, _files(folder, "stoch"), "stoch"),
    )


def _refuse_lost_core(path: Path) -> None:
    """A file such as `m.cor.bak` beside `m.sto`, or `m.mps` beside it alone, must not pass as a deterministic model."""
    kind, stem = kind_of(path), stem_of(path).lower()
    if kind == "lp" or (kind and _same_stem(path, _files(path.parent, "core"))):
        return
    for other in _files(path.parent, "time", "stoch"):
        if (own := stem_of(other).lower()) == stem or (not kind and stem.startswith(own + ".")):
            need = "a time and a stoch file" if kind else f"a core that ends in {_SUFFIXES['core']}"
            advice = "to read this file as a deterministic model, give it another stem"
            raise FileError(path, None, f"{other.name} lies beside it, but a stochastic program needs {need}; {advice}")


def _is_core(path: Path) -> bool:
    """An `.mps` file is a core if a time and a stoch file lie beside it that no other core has a claim to."""
    times, stochs, cores = (_files(path.parent, kind) for kind in ("time", "stoch", "core"))
    if not times or not stochs or _same_stem(path, cores) or _dec_beside(path):
        return False
    stem = stem_of(path).lower()
    if _same_stem(path, times + stochs):
        return True
    alone = len(_files(path.parent, "mps")) == 1
    return not cores and (alone or any(stem_of(stoch).lower().startswith(stem) for stoch in stochs))


def _partner(path: Path, candidates: list[Path], kind: str) -> Path:
    """The candidate whose stem best begins that of `path` (`fxm.cor` for `fxm-2.sto`), or the only one."""
    stem = stem_of(path).lower()
    shorter = [other for other in candidates if stem.startswith(stem_of(other).lower())]
    longer = [other for other in candidates if stem_of(other).lower().startswith(stem)]
    if shorter:
        return max(shorter, key=lambda other: len(stem_of(other)))
    return _only(path, longer or candidates, f"{kind} file", _SUFFIXES[kind])


def _only(path: Path, found: list[Path], what: str, hint: str) -> Path:
    if not found:
        raise FileError(path, None, f"found no {what} ({hint}) in the folder")
    if len({(stem_of(other), kind_of(other)) for other in found}) > 1:  # a file and its compressed copy are one
        names = ", ".join(other.name for other in found[:6]) + (", ..." if len(found) > 6 else "")
        advice = "name one" if what in ("model", "stoch file") else "give the three files one stem"
        raise FileError(path, None, f"the folder holds more than one {what} ({names}); {advice}")
    return found[0]


def _same_stem(path: Path, candidates: list[Path]) -> list[Path]:
    stem = stem_of(path)
    exact = [other for other in candidates if stem_of(other) == stem]
    return exact or [other for other in candidates if stem_of(other).lower() == stem.lower()]


def _files(folder: Path, *kinds: str) -> list[Path]:
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
        return sorted(path for path in paths if kind_of(path) in kinds and path.is_file())
    except OSError:
        return []


def _plain(path: Path) -> Path:
    """The name without the `.txt` that editors and browsers add, and without a compressor's extension."""
    path = uncompressed(path)
    return uncompressed(path.with_suffix("")) if path.suffix.lower() == ".txt" else path


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path
