"""Sparse factorisations and iterative solvers."""
