"""Seeded energy models, built by the modelling tools themselves. They need the `bench` extra."""

import contextlib
import io
import logging
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import decomp
from experiments.framework import MissingData


def flat_model(generator: str, **size: Any) -> decomp.BlockProblem:
    """Build the model of a module in this folder, let its tool write an LP file, and read that: it has no labels."""
    logging.disable(logging.WARNING)
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            model, path = import_module(f"{__name__}.{generator}").build(**size), Path(folder, "model.lp")
            if hasattr(model, "optimize"):
                model.optimize.create_model().to_file(path, progress=False)
            else:
                model.write(str(path))
            return decomp.read(path)
    except ModuleNotFoundError as error:
        raise MissingData(f'it needs {error.name}; run: pip install ".[bench]"') from error
    finally:
        logging.disable(logging.NOTSET)
