"""Markov chain Monte Carlo: one driver, and the sweeps that it runs."""
