"""Colombo, section 4.3: the weight of Mehrotra's corrector."""

from typing import Any, NamedTuple

import numpy as np

from decomp.plot.style import BLACK, dress, method_style, new_figure
from experiments.framework import FAILED, Session, experiment, public_case, verdict
from qp.arrays import Floats

PROBLEMS = ("capri", "25fv47", "bnl1", "pilot4")  # the thesis' text names only the first


class Search(NamedTuple):
    """The weights that one iteration tried, from 1 down to alpha_P alpha_D, and the product of the steps at each."""

    weights: Floats
    products: Floats

    @property
    def best(self) -> int:
        return int(self.products.argmax())


@experiment(
    {
        "colombo-figure-4.1": "The best weight and its lower bound, by iteration",
        "colombo-figure-4.2": "The product of the steps against the weight",
    }
)
def weights(session: Session) -> None:
    traces = dict(_trace(session, name) for name in PROBLEMS)
    searches = [search for trace in traces.values() for search in trace]
    at_bound = sum(search.best == search.weights.size - 1 for search in searches)
    claim = "the predictor's product of steps is a reliable lower bound for good weights, and too cautious itself"
    evidence = f"The best weight is above it in {len(searches) - at_bound} of {len(searches)} iterations"
    finding = verdict(at_bound <= len(searches) / 4, claim, evidence)
    session.figure(
        "colombo-figure-4.1",
        _bounds(traces),
        f"{finding} No weight below the bound is tried. The three problems after capri are our choice.",
    )

    name, trace = next(iter(traces.items()))
    gains = np.array([search.products.max() / search.products[0] for search in trace])
    shown = np.sort(np.argsort(-gains, kind="stable")[:2])
    evidence = (
        f"On {name} it does in {(gains > 1).sum()} of {gains.size} iterations. The two that gain most are shown: "
        f"{gains[shown[0]] - 1:.0%} and {gains[shown[1]] - 1:.0%} (published example: 22%). "
        f"{trace[0].weights.size} weights are tried, not 9, as they fill one vector register"
    )
    finding = verdict(bool(gains.max() > 1.01), "a weight below 1 can give longer steps than the full one", evidence)
    session.figure("colombo-figure-4.2", _products(name, {k + 1: trace[k] for k in shown}), finding)


def _trace(session: Session, name: str) -> tuple[str, list[Search]]:
    case, searches = public_case("netlib", name), []

    def record(iteration: int, number: int, weights: Floats, primal: Floats, dual: Floats) -> None:
        if number == 0:
            searches.append(Search(weights.copy(), primal * dual))

    options = {"correctors": "weighted", "weight_trace": record}
    run = session.solve(name, case.read().problem, "predictor-corrector", case.optimum, 1e-6, **options)
    return name if run.ok else f"{name} ({FAILED})", searches


def _bounds(traces: dict[str, list[Search]]) -> Any:
    figure = new_figure(9, 6)
    for axes, (name, trace) in zip(figure.subplots(2, 2, sharey=True).flat, traces.items(), strict=True):
        curves = {
            r"best weight $\hat\omega$": [search.weights[search.best] for search in trace],
            r"$\omega_{\min} = \alpha_P \alpha_D$": [search.weights.min() for search in trace],
        }
        for variant, (label, values) in enumerate(curves.items()):
            axes.plot(range(1, len(trace) + 1), values, label=label, **method_style("predictor-corrector", variant))
        axes.set(title=name, xlabel="Iteration", ylabel="Weight", ylim=(-0.03, 1.03))
        axes.xaxis.get_major_locator().set_params(integer=True)
        dress(axes)
    figure.legend(handles=list(axes.lines), loc="outside lower center", ncols=2, frameon=False, handlelength=3)
    return figure


def _products(name: str, searches: dict[int, Search]) -> Any:
    figure = new_figure(9, 3.6)
    for axes, (iteration, search) in zip(figure.subplots(1, 2), searches.items(), strict=True):
        axes.plot(*search, **method_style("predictor-corrector"))
        axes.axhline(search.products[0], color=BLACK, linestyle=":", linewidth=1, label="at full weight")
        axes.set(title=f"{name}, iteration {iteration}", xlabel=r"Weight $\omega$")
        axes.set(ylabel=r"Product of the steps $\alpha_P^\omega \alpha_D^\omega$")
        axes.legend(frameon=False)
        dress(axes)
    return figure
