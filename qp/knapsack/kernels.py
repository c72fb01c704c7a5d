"""Brucker's median search for the root of a sum of clipped lines.

At multiplier t, variable j adds the term  a x = clip(offset + slope t, least, most)  to the constraint. The term
bends at two breakpoints. The search keeps a bracket around the root and halves the breakpoints inside it each round.
A term with none left inside is a constant or a line there, and is merged into one running line.
"""

import numpy as np

from qp.arrays import Floats
from qp.problem import INFINITE
from qp.runtime.jit import kernel, summing_kernel

Data = tuple[Floats, ...]  # d, c, a, lower, upper: each has n entries, or is a scalar repeated over one window

WINDOW = 512  # variables whose data is read twice, and so must stay in the fastest cache
_LEFT, _RIGHT, _OFFSET, _SLOPE, _LEAST, _MOST, TERM_SIZE = range(7)  # a row of the table of terms
_MEDIAN_SAMPLE = 15  # terms; their median is near enough to halve the rest, and costs next to nothing
_SAMPLED_FROM = 4000  # variables; with fewer, a first bracket from a sample saves less than it costs
_DEVIATIONS = 4.0  # half the width of that bracket, in standard errors of the sampled sum


@kernel
def store(terms: Floats, k: int, offset: float, slope: float, least: float, most: float) -> None:
    """Write the term clip(offset + slope t, least, most), whose slope is positive, into row k."""
    terms[k, _LEFT] = (least - offset) / slope
    terms[k, _RIGHT] = (most - offset) / slope
    terms[k, _OFFSET] = offset
    terms[k, _SLOPE] = slope
    terms[k, _LEAST] = least
    terms[k, _MOST] = most


@kernel
def search(
    terms: Floats, count: int, low: float, high: float, target: float, slope: float, points: Floats
) -> tuple[float, int, int]:
    """The t in [low, high] at which slope t plus the first `count` terms reaches `target`; then its rounds and flops.

    If the sum stays short of the target, the answer is the point from which it no longer changes.
    Overwrites `terms`, and twice `count` entries of `points`.
    """
    rounds, flops, before = 0, 0, 4 * count
    while True:
        flops += 2 * count + 2
        count, inside, constant, rise = _merge(terms, count, low, high)
        target -= constant
        slope += rise
        if count == 0:
            break
        # The exact median follows any round in which a sample's did badly, which keeps the total work linear.
        stride = 1 + count // _MEDIAN_SAMPLE if 4 * inside <= 3 * before else 1
        before = inside
        middle = _median_breakpoint(terms, count, stride, low, high, points)
        total = slope * middle
        for k in range(count):
            total += min(max(terms[k, _OFFSET] + terms[k, _SLOPE] * middle, terms[k, _LEAST]), terms[k, _MOST])
        if total < target:
            low = middle
        else:
            high = middle
        rounds, flops = rounds + 1, flops + 3 * count + 1
    if slope > 0:
        return min(max(target / slope, low), high), rounds, flops
    end = high if target > 0 else low
    return (end if target != 0 and abs(end) < np.inf else min(max(0.0, low), high)), rounds, flops


@kernel
def _merge(terms: Floats, count: int, low: float, high: float) -> tuple[int, int, float, float]:
    """Keep the terms that bend inside the bracket. Returns their number, their bends, and the line of the others."""
    kept, inside, constant, slope = 0, 0, 0.0, 0.0
    for k in range(count):
        left, right = terms[k, _LEFT], terms[k, _RIGHT]
        bends = int((low < left) & (left < high)) + int((low < right) & (right < high))
        straight = (left <= low) & (right >= high)
        level = terms[k, _LEAST] if left >= high else terms[k, _MOST]
        level = terms[k, _OFFSET] if straight else level
        constant += 0.0 if bends else level
        slope += terms[k, _SLOPE] if straight else 0.0
        for field in range(TERM_SIZE):  # copied whether kept or not: a branch here could not be predicted
            terms[kept, field] = terms[k, field]
        kept += bends > 0
        inside += bends
    return kept, inside, constant, slope


@kernel
def _median_breakpoint(terms: Floats, count: int, stride: int, low: float, high: float, points: Floats) -> float:
    """The median of the breakpoints inside the bracket, over every stride-th term, by Hoare's selection."""
    size = 0
    for k in range(0, count, stride):
        for side in range(2):
            points[size] = terms[k, side]
            size += (low < terms[k, side]) & (terms[k, side] < high)
    begin, end, wanted, state = 0, size - 1, size // 2, size
    while begin < end:
        state = (state * 48271 + 1) % 2147483647  # scattered pivots, so that no natural order is a bad case
        pivot = points[begin + state % (end - begin + 1)]
        i, j = begin, end
        while i <= j:
            while points[i] < pivot:
                i += 1
            while points[j] > pivot:
                j -= 1
            if i <= j:
                points[i], points[j] = points[j], points[i]
                i += 1
                j -= 1
        if j < wanted:
            begin = i
        if wanted < i:
            end = j
    return points[wanted]


@kernel
def _window(vector: Floats, begin: int, n: int) -> Floats:
    return vector[begin if vector.size == n else 0 :]


@kernel
def _term(d: float, c: float, a: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """The offset, slope, least and most of a x."""
    one = a * (lower if lower > -INFINITE else -np.inf) if a != 0 else 0.0
    other = a * (upper if upper < INFINITE else np.inf) if a != 0 else 0.0
    ratio = a / d
    return -ratio * c, ratio * a, one if a > 0 else other, other if a > 0 else one


@summing_kernel
def primal(data: Data, t: float, x: Floats) -> tuple[float, float, int]:
    """Fill in the x of multiplier t. Returns a'x, the size of its terms, and the number of unsound variables."""
    total, size, faults, n = 0.0, 0.0, 0, x.size
    for begin in range(0, n, WINDOW):
        d, c, a = _window(data[0], begin, n), _window(data[1], begin, n), _window(data[2], begin, n)
        lower, upper, out = _window(data[3], begin, n), _window(data[4], begin, n), x[begin:]
        for j in range(min(WINDOW, n - begin)):
            finite = (d[j] > 0) & (d[j] < np.inf) & (abs(c[j]) < np.inf) & (abs(a[j]) < np.inf)
            faults += not (finite & (lower[j] <= upper[j]) & (lower[j] < INFINITE) & (upper[j] > -INFINITE))
            value = (t * a[j] - c[j]) / d[j]
            value = lower[j] if (value < lower[j]) & (lower[j] > -INFINITE) else value
            value = upper[j] if (value > upper[j]) & (upper[j] < INFINITE) else value
            total += a[j] * value
            size += abs(a[j] * value)
            out[j] = value
    return total, size, faults


@summing_kernel
def _gather(n: int, data: Data, low: float, high: float, terms: Floats) -> tuple[int, float, float]:
    """Store the terms that may bend in the bracket. Returns their number, and the line that the others sum to."""
    count, constant, rise = 0, 0.0, 0.0
    bent = np.empty(WINDOW, np.bool_)
    for begin in range(0, n, WINDOW):
        d, c, a = _window(data[0], begin, n), _window(data[1], begin, n), _window(data[2], begin, n)
        lower, upper = _window(data[3], begin, n), _window(data[4], begin, n)
        for j in range(min(WINDOW, n - begin)):  # free of branches, so that it runs in SIMD lanes
            offset, slope, least, most = _term(d[j], c[j], a[j], lower[j], upper[j])
            at_low = offset + slope * low if slope > 0 else offset
            at_high = offset + slope * high if slope > 0 else offset
            straight = (at_low > least) & (at_high < most)
            bends = (slope > 0) & (at_high >= least) & (at_low <= most) & (not straight)
            level = offset if straight else least if at_high <= least else most
            constant += 0.0 if bends else level
            rise += slope if straight else 0.0
            bent[j] = bends
        for j in range(min(WINDOW, n - begin)):
            if bent[j]:
                offset, slope, least, most = _term(d[j], c[j], a[j], lower[j], upper[j])
                store(terms, count, offset, slope, least, most)
                count += 1
    return count, constant, rise


@kernel
def _moments(terms: Floats, count: int, t: float) -> tuple[float, float]:
    """The sum of the terms at t, and the sum of their squares."""
    total, squares = 0.0, 0.0
    for k in range(count):
        value = min(max(terms[k, _OFFSET] + terms[k, _SLOPE] * t, terms[k, _LEAST]), terms[k, _MOST])
        total += value
        squares += value * value
    return total, squares


def multiplier(n: int, data: Data, b: float) -> float:
    """The multiplier at which a'x comes nearest to b. With unsound data it means nothing."""
    terms = np.empty((n, TERM_SIZE))  # mostly never touched, and so never given memory
    low, high = _likely_bracket(n, data, b, terms) if n >= _SAMPLED_FROM else (-np.inf, np.inf)
    count, constant, slope = _gather(n, data, low, high, terms)
    if low > -np.inf and constant + slope * low + _moments(terms, count, low)[0] > b:
        low, high = -np.inf, low
        count, constant, slope = _gather(n, data, low, high, terms)
    elif high < np.inf and constant + slope * high + _moments(terms, count, high)[0] < b:
        low, high = high, np.inf
        count, constant, slope = _gather(n, data, low, high, terms)
    return search(terms, count, low, high, b - constant, slope, np.empty(2 * count))[0]


def _likely_bracket(n: int, data: Data, b: float, terms: Floats) -> tuple[float, float]:
    """A narrow bracket from about n^(2/3) of the terms, as in Floyd and Rivest's selection. It may miss the root."""
    picked = np.random.default_rng(0).integers(n, size=int(n ** (2 / 3)))
    sample = tuple(read_only(vector.take(picked, mode="clip")) for vector in data)
    count, constant, slope = _gather(picked.size, sample, -np.inf, np.inf, terms)

    def root(target: float) -> float:
        return search(terms[:count].copy(), count, -np.inf, np.inf, target - constant, slope, np.empty(2 * count))[0]

    target = b * picked.size / n
    centre = root(target)
    total, squares = _moments(terms, count, centre)
    margin = _DEVIATIONS * max(squares - total * total / picked.size, 0.0) ** 0.5
    low, high = root(target - margin), root(target + margin)
    return (low, high) if low < high else (-np.inf, np.inf)


def read_only(vector: Floats) -> Floats:
    """A vector as the kernels take it. All are read-only, so that one compiled signature serves every caller."""
    view = np.ascontiguousarray(vector if vector.ndim else np.full(WINDOW, vector)).view()
    view.flags.writeable = False
    return view
