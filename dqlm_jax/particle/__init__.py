"""Sequential Monte Carlo (Migon et al., section 3): one loop, and the parts that it exchanges.

In shapes, `n` counts particles.
"""
