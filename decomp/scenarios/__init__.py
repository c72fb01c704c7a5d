"""Building a stochastic program: stages, scenario trees, sampling and the extensive form."""
