"""Special functions, the kernels of the AL, exAL and NGAL laws, and their NumPyro classes."""
