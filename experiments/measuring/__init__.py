"""What the benchmark and the sweep of public problems share: child processes, checks and saved runs."""
