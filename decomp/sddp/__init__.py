"""Stochastic dual dynamic programming, for multistage LPs whose tree is too large to list.

The expected cost of all later stages is a convex function of what a stage hands on, its state. Cuts bound that
function from below. Each iteration samples a path of decisions forwards, and goes back along it to add a cut to each
stage. `training` is the method's entry, and `policy` what it leaves behind.
"""
