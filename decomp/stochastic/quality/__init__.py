"""What is reported about the solution of a stochastic program."""
