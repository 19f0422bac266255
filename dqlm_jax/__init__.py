"""Quantiles that move over time."""

from dqlm_jax.base.xla import enable_loop_kernels

__version__ = "0.1.0"

enable_loop_kernels()
