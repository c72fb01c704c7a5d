"""AC optimal power flow as a nonlinear block problem."""
