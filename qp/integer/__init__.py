"""Integer columns: the books of such a solve, and HiGHS's branch and cut for the problems that the methods pose."""
