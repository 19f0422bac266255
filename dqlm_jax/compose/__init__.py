"""Pure JAX pieces for your own optax loops and NumPyro models. They work in the dtype that JAX is set to."""
