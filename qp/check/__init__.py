"""The checks that award a status, on the original data."""
