"""Conejo, Nogales and Prieto's method on generated problems, among them the kind on which it beats the direct one."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

import decomp
import qp
from decomp import models
from experiments.framework import Session, experiment, verdict

_ROWS, _COLUMNS, _ENTRIES = 25, 100, 10  # of a block of the linked QP, and in each of its linking rows


def linked_qp(blocks: int, links: int) -> decomp.BlockProblem:
    """Minimise |x|^2 / 2 + c'x over x >= 0, with sparse random equations in the blocks and across them."""
    rng, n = np.random.default_rng(0), blocks * _COLUMNS
    own = [
        sp.random_array((_ROWS, _COLUMNS), density=0.1, rng=rng) + sp.eye_array(_ROWS, _COLUMNS) for _ in range(blocks)
    ]
    linking = sp.random_array((links, n), density=_ENTRIES / n, rng=rng, data_sampler=rng.normal)
    A = sp.vstack([sp.block_diag(own), linking], format="csr")
    b, nodes = A @ rng.random(n), np.arange(1, blocks + 1)
    problem = qp.Problem(rng.normal(size=n), A, b, b, Q=sp.eye_array(n))
    return decomp.BlockProblem(problem, np.pad(np.repeat(nodes, _ROWS), (0, links)), np.repeat(nodes, _COLUMNS))


PROBLEMS: dict[str, Callable[[], decomp.BlockProblem]] = {
    "Gossis' blocks": partial(models.thesis_blocks, 8, 20, independent_cost=True),
    "capacity expansion": partial(models.capacity_expansion, 20, regions=2, periods=3),
    "linked QP, 10 blocks": partial(linked_qp, 10, 100),
    **{f"linked QP, {blocks} blocks": partial(linked_qp, blocks, 15 * blocks) for blocks in (50, 100, 200, 300)},
}


@experiment({"conejo-table-generated": "Generated problems, up to thousands of linking rows"})
def generated(session: Session) -> None:
    rows, wins = [], []
    for name in session.sizes(list(PROBLEMS), quick=3):
        model = PROBLEMS[name]()
        reference = decomp.solve(model, "pcg", tol=1e-8)
        optimum = reference.objective if reference.status == "optimal" else np.nan
        direct, ours = (
            session.solve(name, model, m, optimum, tol=1e-6, n_jobs=1) for m in ("direct", "approximate-newton")
        )
        ratio = ours.seconds / direct.seconds
        rows.append(
            {
                "problem": name,
                "columns": model.problem.shape[1],
                "links": ours.result.info["linking"],
                "I_g": direct.cell(direct.result.iterations),
                "I_d": ours.cell(ours.result.iterations),
                "I_CG": ours.cell(ours.result.info["gmres_iterations"]),
                "operations of one direct factorisation": direct.result.info["factor_flops"],
                "T_g": direct.cell(direct.seconds),
                "T_d": ours.cell(ours.seconds),
                "T_d/T_g": direct.cell(ours.cell(ratio)),
                "objective error": ours.error,
            }
        )
        if direct.ok and ours.ok and ratio < 1:
            wins.append(f"{1 / ratio:.1f} times with {rows[-1]['links']:,} links")
    evidence = f"It is faster on {len(wins)} of {len(rows)} problems" + f": {', '.join(wins)}" * bool(wins)
    note = (
        "These problems are not the paper's. I_g and I_d are the outer iterations of direct and approximate-newton "
        "with default settings, I_CG the GMRES iterations, and T the seconds on one worker. The linked QP has Q = I, "
        f"blocks of {_ROWS} by {_COLUMNS}, and random linking rows of about {_ENTRIES} entries, which fill the direct "
        "factor in. The reference objective is that of `pcg` at a tolerance of 1e-8."
    )
    session.table(
        "conejo-table-generated", rows, verdict(bool(wins), "decomposition can take less time", evidence), note
    )
