"""A simulation as a table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qp.settings import require_choice

if TYPE_CHECKING:
    from decomp.sddp.solutions import Simulation


def frame(runs: "Simulation", table: str) -> Any:
    require_choice("table", table, ("columns", "rows", "costs"))
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas; run: pip install pandas") from error
    paths, stages = runs.stage_costs.shape
    if table == "costs":
        stage, fields = np.arange(stages), {"outcome": runs.outcomes.ravel(), "cost": runs.stage_costs.ravel()}
    else:
        names, values = (runs.col_names, runs.x) if table == "columns" else (runs.row_names, runs.y)
        stage = np.repeat(np.arange(stages), [len(own) for own in names])
        codes, labels = pd.factorize(np.array([name for own in names for name in own], object))
        name = pd.Categorical.from_codes(np.tile(codes, paths), labels)
        fields = {"name": name, "value" if table == "columns" else "dual": np.hstack(values).ravel()}
    return pd.DataFrame({"path": np.arange(paths).repeat(stage.size), "stage": np.tile(stage, paths), **fields})
