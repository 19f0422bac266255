"""Judging and choosing models: backtests, comparison, and the search for hyperparameters."""
