"""Many series in one call: chunked, spread over cores, devices or a Dask cluster, and resumable."""
