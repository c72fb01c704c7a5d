"""The arguments of linopy's and PyPSA's own solves, turned into those of `decomp.solve`."""

from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

_ABOUT_FILES = ("io_api", "progress", "keep_files", "explicit_coordinate_names", "set_names", "slice_size")
_INSTEAD = {
    "solver_name": 'leave it out, and choose with method, such as method="highs"',
    "threads": "pass n_jobs",
    "mip_rel_gap": "pass mip_gap",
    **dict.fromkeys(("warmstart_fn", "basis_fn"), "pass warm_start=model.solver_model"),
    "problem_fn": "call model.to_file",
    "solution_fn": "call model.to_netcdf afterwards",
    "remote": "pass a Dask client",
    "env": "leave it out",
}


@contextmanager
def translated(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments for `decomp.solve`. Within the block, its log goes to `log_fn` if that is given."""
    options = {name: value for name, value in given.items() if name not in _ABOUT_FILES}
    for name, advice in _INSTEAD.items():
        if (value := options.pop(name, None)) not in (None, "blockdecomp"):
            raise ValueError(f"blockdecomp does not take {name}={value!r}; {advice}")
    path, console = options.pop("log_fn", None), options.pop("log_to_console", None)
    flag = options.pop("output_flag", False)
    options.setdefault("verbose", bool(path or (flag if console is None else console)))
    if path is None:
        yield options
    else:
        with open(path, "w", encoding="utf-8") as log, redirect_stderr(log):
            yield options
