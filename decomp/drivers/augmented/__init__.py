"""The drivers that minimise an augmented Lagrangian: `partial-inverse` and `dqa`."""
