"""Primal barrier methods for quadratic programs (Gossis 1995, sections 5.8.1 and 5.8.2)."""
