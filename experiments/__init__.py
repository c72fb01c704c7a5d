"""The tables and figures of the five source papers, and the benchmark. Run `python -m experiments list`."""
