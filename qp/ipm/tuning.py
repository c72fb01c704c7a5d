"""The numbers that steer the interior-point method, each with its reason. They were chosen by measurement.

All apply to the scaled problem, whose typical value and typical cost are about 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # ---- The model (`model.py`)
    long_column: float = 4.0  # times the entries of the column that it bounds, from which it counts as a capacity
    short_row: int = 50  # entries. Inequalities up to this length are all eliminated first
    rows_per_column: float = 2.0  # if they outnumber the columns so far,
    nearly_all_rows: float = 0.93  # and are this part of the rows: the equations then come early, and lose digits

    row_unit: float = 1e-2  # the size of a row whose terms are all 0
    cost_unit: float = 1e-3  # and that of such a column, beside its cost
    narrowest: float = 1e-16  # the least distance of its bounds, by which that size is divided if it is below 1
    objective_unit: float = 1e-3  # and that of an objective near 0
    cheap: float = 1e-4  # if the costs in use and the multipliers are below this, the costs get a new unit

    # ---- Cutting the vector work into pieces (`model.py`), counted in stored entries
    unknown_size: int = 10  # what an unknown counts for in the size of the work
    worth_sharing: int = 300_000  # a pass then outlasts the waking of a thread
    grain: int = 100_000  # a piece of this size still fits in a core's cache
    unknown_work: float = 15.0  # of an unknown in an iteration's passes, which the pieces are to even out
    pair_work: float = 30.0  # and of a pair
    stretch: int = 20_000  # unknowns for one call of NumPy; with fewer, the workers mostly wait for the GIL
    marks: int = 64  # samples of the bounds for each piece, which show where the pairs lie

    # ---- The start (`start.py`)
    far_bound: float = 1e2  # a slack this many times the largest value belongs to a bound that is there for safety
    deficit_shift: float = 1.5  # Mehrotra's: the most negative slack ends up half as far on the other side
    centring_shift: float = 0.5  # Mehrotra's second shift, which evens out the products
    least_shift: float = 0.1  # keeps a start that happens to be feasible away from the boundary
    start_accuracy: float = 1e-3  # of the least-squares solves, whose outcome is shifted anyway
    start_softness: float = 1e-8  # of an equation in them, so that dependent ones do no harm
    recentring_shift: float = 10.0  # times the largest multiplier, after a jam
    # mu of a warm start over its mean residual. The first saves the most steps, and the next has room if that one jams.
    restart_depths: tuple[float, ...] = (1.5, 200.0)
    easy_step: float = 0.55  # so long a step from the first shows that the same bounds stay active,
    easy_depth: float = 0.04  # for which this depth is enough
    cramped_step: float = 0.01  # after a shorter one, mu rises as if the step grew in proportion,
    roomy_step: float = 0.5  # up to this length
    restart_mu: tuple[float, float] = (1e-8, 1.0)  # between a solved point and a cold start

    # ---- Correctors and steps (`correctors.py`; Colombo 2007, 3.3 and 4.4)
    centring_power: float = 3.0  # Mehrotra's: mu falls by this power of the affine direction's progress
    corrector_gain: float = 1.01  # a corrector must lengthen a step by this factor
    long_enough: float = 0.9  # beyond this step, a further corrector costs more than it saves
    trial_growth: float = 1.5  # a weighted corrector aims at this multiple of the step,
    trial_reach: float = 0.3  # plus this
    plain_trial_reach: float = 0.1  # and an unweighted one at the step plus this
    lifting_from: int = 8  # the iteration; a short run gains nothing, and a warm start needs a well-centred point
    lifted_floor: float = 3.0  # times the lower end of the neighbourhood
    blocking_lift: float = 2.0  # times the target, on top, for a pair that would cross the boundary
    fewest_correctors: int = 2  # one more for each doubling of a factorisation's cost in solves
    most_correctors: int = 8
    short_step_fraction: float = 0.9  # of the way to the boundary; short steps mean poor centrality
    long_step_fraction: float = 0.9995
    closest_approach: float = 1e-6  # of a slack, which even the last step leaves
    unlimited_step: float = 1e3  # along a direction that meets no boundary
    backtracking: float = 0.9  # of the long-step method, until the point is in the neighbourhood

    # ---- Steps beyond the bounds of a few pairs (`correctors.py`, `path.py`)
    blocked_step: float = 0.45  # with a longer affine step, the correctors do as well inside the bounds
    lagging: float = 20.0  # times the products' part of the gap: overshooting can keep such a residual swinging,
    lagging_blocked_step: float = 0.15  # so it then takes an affine step as short as this
    overshot: float = 1e3  # such a residual shows a feasible set too thin to overshoot in: its multipliers run away
    near_start: float = 1e-3  # a path whose gap has never been wider does not overshoot
    overshoot_gap: float = 2e-7  # from here on, the steps must remove the residuals that overshooting has left
    overshoot_step: float = 0.825  # a longer step takes most pairs close to their bounds, and not just a few
    overshoot_target: float = 0.25  # of mu, at most; the blocked affine step says little of what this one achieves
    lagging_target: float = 0.05  # of a residual's part of the gap, at least, or mu would leave that residual behind,
    most_rise: float = 2.0  # but at most this many times mu
    overshoot_order: float = 1.35  # times the second-order term, which the affine direction underrates,
    most_correction: float = 10.0  # but where a pair is far beyond its bound, that term would swamp all others
    held_at: float = 0.18  # the part of a slack or multiplier that such a step leaves at least
    rebound: float = 7.0  # its partner's square grows by this times what it was spared, or it would block again

    # ---- Accuracy of the Newton solves (`path.py`, `newton.py`)
    error_of_residual: float = 1e-2  # a solve's error is the next residual; this part of the present one is harmless
    error_of_gap: float = 1e-3  # and so is one this far below the gap,
    widest_gap: float = 1e-2  # counted as at most this,
    error_of_tol: float = 3e-2  # or this far below the tolerance
    least_error: float = 1e-13  # near rounding; asked for when a residual alone keeps the gap open
    failed_solve: float = 10.0  # times the allowed error, from which the regularisation must rise
    trusted_solve: float = 0.03  # of the allowed error, below which a factor's other solves go unchecked
    vouching_solves: tuple[float, ...] = (1e-3, 1e-6, 1e-8)  # and below each of these, those of one more factor
    trusting_gap: float = 1e-5  # below this gap the conditioning changes too fast to trust the next factor too
    most_refinements: int = 10
    refinement_patience: int = 3  # steps, within which the error must halve
    hasty_gap: float = 1e-4  # below it, a large problem is sooner factored anew than refined for long
    ordinary_tol: float = 1e-9  # a lower one needs every digit, of the steps (no single precision) and of the factor

    # ---- Regularisation (`regularisation.py`)
    usual_regularisation: float = 1e-9  # leaves a factor about seven digits
    free_stiffness: float = 0.1  # of a free column beside a bounded one; less costs digits, and more shortens its steps
    many_free: float = 0.2  # columns for each pair: the states of a dynamic system, and not a few flows and stores
    most_stiffness: float = 1e-4  # of those while mu is large, or they would never get to their rows
    regularisation_range: tuple[float, float] = (1e-20, 1e-4)
    endgame_gap: float = 1e-5  # from here on, the usual level is likely to hold a residual above the tolerance
    least_raised: float = 1e-14  # a rise to less would change nothing
    sound_product: float = 1e-14  # of the two values, which leaves even a degenerate pivot two digits
    large_change: float = 100.0  # where it holds a residual up
    small_change: float = 10.0  # after a failed solve, and on the way back to the usual level
    forgetting: float = 3.0  # the least product falls by this factor with each iteration that needs no refinement
    notable: float = 0.1  # the part of a residual, or of the gap, from which its cause is worth removing
    weighty: float = 1e-3  # the same part of the gap, for the regularisation's effect while steps overshoot
    harmless_of_gap: float = 1e-3  # a residual this far below the gap holds nothing up
    dominant_drift: float = 1e3  # times the products, from which a residual's effect is all of the gap

    # ---- Finishing with a factor of 32 digits (`precise.py`)
    resting_gap: float = 1e-4  # from here on, or where a residual keeps the gap wide,
    resting_products: float = 1e-5  # from this part of the objective, a path whose factor has failed is watched:
    resting_effort: float = 4.0  # a small one for this many steps for each solve that its factor costs,
    resting_steps: int = 12  # and a large one for this many in all;
    resting_gain: float = 0.2  # they are to cut the error to this part,
    resting_growth: float = 1.5  # unless the multipliers grow by this factor meanwhile
    precise_gap: float = 1.0  # a path that ends with a wider gap has more than digits missing
    precise_flops: float = 1e8  # a factor this cheap takes a third of a second with 32 digits;
    precise_effort: float = 4.0  # a larger one may cost this many solves, for iterations up to 25 times as long
    precise_depth: float = 50.0  # as `restart_depths`; the point that was held up is badly centred
    precise_regularisation: float = 1e-14  # the usual level, which leaves such a factor at least four digits,
    least_precise_regularisation: float = 1e-16  # and the least, at which a degenerate pivot may lose them
    runaway_growth: float = 100.0  # times the first multipliers and the dearest cost

    # ---- Progress (`iteration.py`)
    below_tol: float = 1e-2  # errors need not fall below this part of the tolerance; a smaller mu spoils the factor
    progress: float = 0.8  # the part to which an error must fall for that to count
    patience: int = 15  # iterations without progress
    long_step_patience: int = 150  # that method's steps are ten times shorter
    short_step: float = 0.15
    hopeless_step: float = 0.03
    jam: int = 3  # an infeasible iterate has jammed after this many short steps in a row
    growth: tuple[float, float] = (1.05, 1.02)  # of x and of y in one step, which shows that the start was too small
    grown: float = 1e3  # and so does an entry this large
    settled: float = 1e-3  # with all errors below this, a new start would lose more than the short steps do
    stranded: int = 5  # iterations in a row in which runaway multipliers keep the gap from falling
    most_recentrings: int = 3
    closing_floor: float = 0.03  # of the tolerance: here mu is about to stop falling, and a small problem closes too
    closing_gain: float = 0.1  # the part of the error that a closing step must leave at most, for another to follow
    tightening: float = 10.0  # of the loop's own tolerance, when the check is harder to pass than it estimated
    least_tol: float = 1e-14

    # ---- Scaling (`scaling.py`, `budgets.py`)
    scaling_passes: int = 3  # by geometric means; the factors hardly change after that
    scaling_noise: float = 1e-10  # an entry this far below its neighbours is noise, and no guide to their scale
    profile: int = 12  # entries, from which a column is scaled by their mean and not by the extremes
    scale_limits: tuple[float, float] = (1e10, 1e5)  # of a row and a column, which such an entry must not stretch
    budget_length: int = 50  # entries; a longer row is taken for a budget
    budget_spread: float = 1e3  # if they differ by more than this factor,
    budget_overlap: float = 0.9  # and other rows can scale this part of its columns
    curvature_spread: float = 1e6  # how far scaling may lift a diagonal entry of Q above the smaller ones
    unit_spread: float = 1e9  # of the diagonal of Q, from which only the columns' units can explain it
    tiny_bounds: tuple[float, float] = (1e-14, 1e-2)  # a column's unit follows its bounds within this range,
    tiny_power: float = 0.7  # but only part of the way, or its entries in other rows would be lost in rounding
    size_sample: int = 20_000  # entries of a long vector that show its typical size,
    least_sample: int = 100  # if so many of them are finite and not 0
    outlying: float = 0.1  # the fraction of the diagonal of Q, at either end, that says nothing of its spread

    # ---- Presolving, offering points and rays, and widening (`strategy.py`, `attempt.py`, `widening.py`)
    shared_preparation: int = 100_000  # entries of A, from which preparing the check is worth a second worker
    promising: float = 1e3  # times the tolerance: the loop's residuals can be this far above the check's
    surely_checked: float = 0.1  # times the tolerance: so low an estimate is checked, however badly the last one failed
    clearly_short: float = 3.0  # times the tolerance: a higher estimate waits for the next step,
    fast_fall: float = 0.03  # if the last one has cut it to this part
    impatience: float = 2.0  # by which the estimate that earns a check rises with each iteration, lest none comes
    diverged: float = 1e3  # a scaled iterate this large may be on its way along a ray
    far_diverged: float = 1e6  # and one this large is worth a projection on the equations of a ray
    wide_clash: float = 30.0  # times the objective: a feasible problem's dual one seldom gets so far above it
    astray: float = 10.0  # a dual residual; in feasible models that grow exponentially, it stays near 1
    most_clashes: int = 4  # steps with both signs; multipliers that have proved nothing by then seldom do so soon
    brief_search: int = 30  # iterations of the search for a proof that follows them; it mostly needs 8 to 18
    brief: int = 25  # iterations of the dense attempt, within which nearly all tiny problems are solved
    # By which the bounds are widened. The first leaves room for a cold start, and after larger steps a warm one jams.
    margins: tuple[float, ...] = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)
    margin_depths: tuple[float, ...] = (2.0, 200.0, 2e4)  # as `restart_depths`, but no cold start follows these
    margin_growth: float = 10.0  # of the multipliers within a warm attempt, which shows that its margin leaves no room
    closed_gap: float = 10.0  # times the margin: with so small a gap, a resting primal residual shows the same
    brink: float = 10.0  # times the tolerance: a problem that is infeasible by less is too close to it for a proof
    least_margin: float = 3e-5  # of the tolerance; with scarce capacities, the gap can be many times the margin
    margin_accuracy: float = 0.3  # of the margin, to which each wider problem is solved
    caution: float = 1e3  # how much deeper in the interior the last attempt starts


TUNING = Tuning()
