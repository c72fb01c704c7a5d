"""Workers: local threads, or the processes of a Dask cluster."""
