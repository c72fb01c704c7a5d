"""Ways to solve the Newton system of a block problem."""
