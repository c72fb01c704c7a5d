"""The policy file: a zip archive of NumPy arrays, one of which is a header in JSON. Nothing in it is pickled.

Its numbers are in the user's units, so the file does not depend on how the stages are scaled.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.io.output import atomic_write
from decomp.io.text import FileError
from decomp.scenarios.extensive import StageData, StageMatrix
from decomp.scenarios.stagewise import VECTORS, stagewise_program
from decomp.sddp.cuts import Cuts
from decomp.sddp.model import Model
from decomp.sddp.risk import stage_risks

FORMAT, VERSION = "blockdecomp policy", 1


def save(model: Model, path: str | os.PathLike[str]) -> None:
    program, arrays, stages = model.program, dict[str, Any](), []
    for t, (stage, risk) in enumerate(zip(program.stages, model.risks, strict=True)):
        cuts = model.cuts[t].rescaled(model.units(t))
        own = {name: getattr(stage, name) for name in VECTORS}
        own |= {"row_start": stage.A.pattern.indptr, "row_col": stage.A.pattern.indices, "entries": stage.A.values}
        own |= {"probability": program.probabilities[t], "cuts": cuts.table, "witness": cuts.witness}
        arrays |= {f"{t}/{name}": array for name, array in own.items()}
        names = {"rows": list(stage.row_names), "columns": list(stage.col_names)}
        relaxed = [] if stage.relaxed is None else np.flatnonzero(stage.relaxed).tolist()
        stages.append(names | {"relaxed": relaxed, "cvar_alpha": risk.alpha, "cvar_weight": risk.weight})
    header = {"format": FORMAT, "version": VERSION, "offset": program.offset, "maximize": program.maximize}
    header |= {"iterations": model.iterations, "stages": stages}
    with atomic_write(path, binary=True) as stream:
        np.savez_compressed(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(path: str | os.PathLike[str]) -> Model:
    path = Path(path)
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] == VERSION:
                return _model(header, archive)
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    except (ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise FileError(path, None, f"is no policy file, or is damaged ({error})") from None
    fault = f"the policy has format version {header['version']}, and this release reads version {VERSION}"
    raise FileError(path, None, f"{fault}; load it with the release that wrote it, or a later one")


def _model(header: Mapping[str, Any], archive: Mapping[str, np.ndarray]) -> Model:
    """The kernels trust every index and shape, so all are checked here."""
    stages, probabilities, width = [], [], 0
    for t, facts in enumerate(header["stages"]):
        rows, columns = list(map(str, facts["rows"])), list(map(str, facts["columns"]))
        width += len(columns)
        chances, indices = archive[f"{t}/probability"].astype(float), archive[f"{t}/row_col"]
        if chances.ndim != 1 or not ((chances >= 0).all() and 0 < chances.sum() < 2) or (not t and chances.size > 1):
            raise ValueError(f"stage {t} has no proper probabilities")
        pattern = sp.csr_array((np.ones(indices.size), indices, archive[f"{t}/row_start"]), (len(rows), width))
        pattern.check_format()
        if not pattern.has_canonical_format:
            raise ValueError(f"the entries of stage {t} are out of order")
        sizes = {name: len(rows if name.startswith("row") else columns) for name in VECTORS} | {"entries": pattern.nnz}
        data = {name: _table(archive, f"{t}/{name}", (1, chances.size), size) for name, size in sizes.items()}
        A, relaxed = StageMatrix(pattern, data.pop("entries")), np.isin(np.arange(len(columns)), facts["relaxed"])
        stages.append(StageData(A=A, Q=None, row_names=rows, col_names=columns, relaxed=relaxed, **data))
        probabilities.append(chances)
    program = stagewise_program(stages, probabilities, header["offset"], header["maximize"])
    alpha, weight = ([facts[name] for facts in header["stages"]] for name in ("cvar_alpha", "cvar_weight"))
    model = Model(program, stage_risks(alpha, weight, len(stages)))
    model.iterations = max(int(header["iterations"]), 0)
    for t, lp in enumerate(model.stages):
        count = archive[f"{t}/witness"].shape[0]
        table = _table(archive, f"{t}/cuts", (lp.outgoing.size + 2,), count)
        if not (np.isfinite(table).all() and np.isin(table[-1], (0, 1)).all() and table[-1].any()):
            raise ValueError(f"stage {t} has no proper cuts")
        cuts = Cuts(table, _table(archive, f"{t}/witness", (count,), lp.outgoing.size + 1))
        model.cuts[t] = cuts.rescaled(1 / model.units(t))
    return model


def _table(archive: Mapping[str, np.ndarray], name: str, heights: tuple[int, ...], width: int) -> np.ndarray:
    table = archive[name]
    if table.shape not in [(height, width) for height in heights]:
        raise ValueError(f"{name} has shape {table.shape}")
    return np.ascontiguousarray(table, float)
