"""The `Fit` object, and the tables behind its methods."""
