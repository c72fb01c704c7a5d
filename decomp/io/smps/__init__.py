"""SMPS: a core model, a time file that splits it into stages, and a stoch file with its random data."""
