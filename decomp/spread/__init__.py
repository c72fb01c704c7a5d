"""Solving a problem in parts, each of which stays with the worker process that holds it."""
