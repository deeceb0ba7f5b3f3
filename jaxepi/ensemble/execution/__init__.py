"""Running a sweep: its compiled program, on threads, devices or a Dask cluster."""
