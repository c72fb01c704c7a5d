"""Ways to call the solvers from a modelling tool."""
