"""The reduced-tree warm start (Colombo 2007, 5.2.3)."""

from itertools import islice

from decomp.kkt.warm_start.reduced_tree import reduce_tree
from qp.arrays import Floats, Ints
from qp.ipm.iteration import Engine, follow
from qp.ipm.kkt import Direct
from qp.ipm.path import Path, Prediction
from qp.ipm.start import cold_start, start_near

_MOST_ITERATIONS = 50
_ACCURACY = 0.1  # of the reduced solve; a more exact point is too close to the boundary to absorb the other scenarios
# For the same reason mu is raised. A trial has that factor, the first affine step from which the start is good, and
# the step below which a cold start is better.
_TRIALS = ((5.0, 0.2, 0.02), (30.0, 0.08, 0.08))
# Steps that overshoot are long from any start, so they take a rougher point and give up only on a far worse one.
_BOLD_ACCURACY, _BOLD_TRIALS = 0.3, ((2.0, 0.015, 0.015),)
_MOST_DISTURBANCE = 0.95  # raising mu adds to the dual residual; once it is as large as its terms, a rise gains nothing


def start_from_reduced_tree(
    engine: Engine, parent: Ints, probability: Floats, scenarios: int, path: Path, labels: Ints
) -> Prediction | None:
    """Solve a few scenarios roughly and spread that iterate over the whole tree. None if that gives no good start."""
    model = path.model
    reduced = reduce_tree(model.problem, labels, parent, probability, scenarios)
    if reduced is None:
        return None
    weights = node_weights(reduced.probability, probability.mean())
    unit = weights[reduced.labels].min(initial=weights[0])
    small = engine._replace(weights=weights / unit, backend=Direct).path(reduced.problem, reduced.labels, path.tol)
    small.bold = False  # the residuals of overshooting would hide how far it has come
    cold_start(small)
    for iteration, now in enumerate(islice(follow(small, engine.options), _MOST_ITERATIONS), 1):
        engine.run.info["reduced_iterations"] = iteration
        if now.error <= (_BOLD_ACCURACY if path.bold else _ACCURACY):
            break
    else:
        return None
    x, y, z = small.point()
    n = model.columns
    columns, rows = reduced.source[:n], reduced.source[n:] - x.size
    mu = now.mu * small.model.objective_scale / (unit * model.objective_scale)
    point = x[columns], y[rows] * reduced.fraction[n:], z[columns] * reduced.fraction[:n]
    for headroom, good, hopeless in _BOLD_TRIALS if path.bold else _TRIALS:
        start_near(path, *point, headroom * mu)
        disturbed = path.measure().dual_residual > _MOST_DISTURBANCE
        step = 0.0 if (prediction := path.predict()) is None else min(prediction.steps)
        if step >= good:
            return prediction
        path.begin(path.tol)  # the trial may have raised the regularisation
        if disturbed or step < hopeless:
            break
    return None


def node_weights(probability: Floats, usual: float) -> Floats:
    """The central path's weights: the probabilities over a `usual` one, and never so small as to lose the barrier."""
    return (probability / usual).clip(min=1e-4)
