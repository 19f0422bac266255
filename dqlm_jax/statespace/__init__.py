"""The one state-space core: filter, smoother, path sampler and forecaster over Gaussian sites.

    θ_t = G_t θ_{t-1} + drift_t + w_t,   w_t ~ N(0, W_t),   θ_0 ~ N(m0, C0)
    signal_t = F_t' θ_t + offset_t

Inside the kernels these letters are used:

    a, R   mean and covariance of θ_t before observation t
    m, C   the same after it
    f, q   mean and variance of the signal before observation t
    k      R F, the covariance of the state with the signal
    g, h   score and curvature of the observation: m = a + k g and C = R - h k k'
    r, N   the same two quantities for all later observations, carried backwards (de Jong, 1989)

An observation enters only through `g` and `h`. A Gaussian site with precision τ and shift ν (precision
times mean) gives `h = τ / (1 + τ q)` and `g = (ν - τ f) / (1 + τ q)`; a missing value gives zeros.

In shapes, `T` counts times and `p` states, and `*N` is the axis of one time's observations, absent if there is one.
A record that a scan stacks has the shapes with which it leaves the scan.
"""
