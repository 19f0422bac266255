"""Gaussian models over space and scale, as pure JAX (Migon et al., section 4)."""
