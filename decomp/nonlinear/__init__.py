"""Smooth, possibly nonconvex problems and their interior-point loop."""
