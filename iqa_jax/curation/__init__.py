"""Training sets in, scores and kept samples out. The only package that knows Dask."""
