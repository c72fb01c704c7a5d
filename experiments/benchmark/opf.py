"""Suite `opf`: AC optimal power flow beside PYPOWER and Ipopt."""

import zlib

import numpy as np

from decomp.io.matpower import read_tables
from experiments.benchmark.bench import Bench, Suite, ratio, shown
from experiments.benchmark.cases import Instance
from experiments.benchmark.peers_opf import Grid
from experiments.benchmark.solvers import OPF_PEERS
from experiments.framework import public_case
from experiments.measuring.sheet import Sheet, Summary, pick

_CASES = ["case14_ieee", "case30_ieee", "case73_ieee_rts", "case118_ieee", "case300_ieee", "case500_goc"]
_CASES += ["case793_goc", "case1354_pegase", "case2869_pegase"]
_OURS = ("direct", "approximate-newton")
_AREAS = 3
FIVE_DIGITS = 5e-5  # the most by which rounding has moved a published objective

_NOTE = f"""PGLib-OPF cases, in their own areas or else split into {_AREAS}. Times are in seconds. They include \
building the model from the case's tables, except for Ipopt, whose model and derivatives CasADi builds beforehand. A \
time counts if the dispatch is feasible and its cost agrees with the published five digits, both to \
{FIVE_DIGITS:g}."""


def grid(name: str) -> Instance:
    case = public_case("opf", f"pglib_opf_{name}")
    tables = read_tables(case.paths[0])[0]
    own = np.unique(tables["bus"][:, 6]).size
    facts = {
        "buses": len(tables["bus"]),
        "areas": max(own, _AREAS),
        "data": f"{zlib.crc32(case.paths[0].read_bytes()):08x}",
    }
    return Instance(Grid(tables, None if own >= _AREAS else _AREAS), case.optimum, facts)


def _run_case(bench: Bench, name: str) -> None:
    stored = bench.store(name, grid(name), grid(_CASES[0]))
    for solver in sorted(bench.solvers([*_OURS, *OPF_PEERS]), key=lambda solver: solver in OPF_PEERS):
        limit = bench.peer_limit(bench.runs(name).get("direct")) if solver in OPF_PEERS else 0
        bench.solve(stored, solver, limit=limit, accuracy=FIVE_DIGITS)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for runs in filter(None, map(sheet.cases.get, _CASES)):
        row = pick(next(iter(runs.values())), ["case", "buses", "areas"])
        row |= {solver: shown(runs.get(solver)) for solver in (*_OURS, *OPF_PEERS)}
        row |= {f"{ours} iterations": runs.get(ours, {}).get("iterations") for ours in _OURS}
        for peer in OPF_PEERS:
            row |= {f"{peer} / {ours}": ratio([runs[peer]] if peer in runs else [], runs.get(ours)) for ours in _OURS}
        table.append(row)
    return table, [_NOTE]


SUITE = Suite("opf", "AC optimal power flow", _CASES, _run_case, _summarise, _CASES[:2], 20.0, False)
