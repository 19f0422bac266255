"""Engines for the AL and exAL likelihoods, one algorithm a file."""
