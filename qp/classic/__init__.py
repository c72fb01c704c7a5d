"""The LP and QP methods of Gossis (1995), with a folder for each family, and CVXOPT as their reference."""
