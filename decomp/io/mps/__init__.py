"""MPS and QPS files, and the sections of records that SMPS files share with them."""
