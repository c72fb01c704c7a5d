"""The coordination methods, with their shared loop and subproblem layer."""
