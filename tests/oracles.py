"""Slow, plain computations that share no code with the package."""

import numpy as np
from scipy import integrate, stats


def per_time(A, steps, ndim):
    A = np.asarray(A, float)
    return A if A.ndim > ndim else np.broadcast_to(A, (steps, *A.shape))


def joint_prior(G, W, m0, C0, steps):
    """Mean and covariance of the stacked states 1..T."""
    p = len(m0)
    G, W = per_time(G, steps, 2), per_time(W, steps, 2)
    reach = np.eye(p, (steps + 1) * p)
    noise = np.zeros(((steps + 1) * p,) * 2)
    noise[:p, :p] = C0
    rows = []
    for t in range(steps):
        block = slice((t + 1) * p, (t + 2) * p)
        reach = G[t] @ reach
        reach[:, block] = np.eye(p)
        noise[block, block] = W[t]
        rows.append(reach)
    A = np.vstack(rows)
    return A[:, :p] @ m0, A @ noise @ A.T


def condition(mean, cov, H, y, V):
    """Posterior of x given y = H x + noise of variances V, and the log density of y. NaN is missing."""
    seen = np.isfinite(y)
    H, y, V = H[seen], y[seen], np.broadcast_to(V, seen.shape)[seen]
    S = H @ cov @ H.T + np.diag(V)
    gain = np.linalg.solve(S, H @ cov).T
    return mean + gain @ (y - H @ mean), cov - gain @ H @ cov, stats.multivariate_normal(H @ mean, S).logpdf(y)


def design(F, steps):
    from scipy.linalg import block_diag

    return block_diag(*per_time(F, steps, 1))


def discount_noise(F, G, C0, pattern, V, seen):
    """The evolution variances that block discounting implies, held constant after a missing value."""
    steps = len(seen)
    F, G, V = per_time(F, steps, 1), per_time(G, steps, 2), np.broadcast_to(V, steps)
    C, noises = np.asarray(C0, float), []
    for t in range(steps):
        P = G[t] @ C @ G[t].T
        noises.append(pattern * P if t == 0 or seen[t - 1] else noises[-1])
        C = P + noises[-1]
        if seen[t]:
            k = C @ F[t]
            C = C - np.outer(k, k) / (F[t] @ k + V[t])
    return np.array(noises)


def tilted(log_likelihood, f, q, kinks=()):
    """Log mass, mean and variance of N(f, q) times a likelihood, on a fine grid."""
    sd = np.sqrt(q)
    x = np.concatenate([f + sd * np.linspace(-30, 30, 60001), *(k + np.linspace(-60, 60, 60001) for k in kinks)])
    x = np.unique(x)
    log_weight = stats.norm.logpdf(x, f, sd) + log_likelihood(x)
    weight = np.exp(log_weight - log_weight.max())
    mass = integrate.trapezoid(weight, x)
    mean = integrate.trapezoid(weight * x, x) / mass
    return np.log(mass) + log_weight.max(), mean, integrate.trapezoid(weight * (x - mean) ** 2, x) / mass


def al_log_density(residual, scale, p):
    return np.log(p * (1 - p) / scale) - residual * (p - (residual < 0)) / scale


def grid_level(y, log_likelihood, variance, m0, C0, grid):
    """Exact filter and smoother of a random-walk level, by a hidden Markov model on a grid.

    Returns the filtered means and sds, the smoothed means and sds, and the log evidence.
    """
    step = grid[1] - grid[0]
    move = stats.norm.pdf(grid[None], grid[:, None], np.sqrt(variance)) * step
    belief, evidence = stats.norm.pdf(grid, m0, np.sqrt(C0 + variance)) * step, 0.0
    likelihoods = [np.exp(log_likelihood(value, grid)) if np.isfinite(value) else np.ones_like(grid) for value in y]
    filtered = []
    for likelihood in likelihoods:
        belief = belief * likelihood
        evidence += np.log(belief.sum())
        filtered.append(belief / belief.sum())
        belief = filtered[-1] @ move
    later, smoothed = np.ones_like(grid), []
    for belief, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.append(belief * later / (belief @ later))
        later = move @ (later * likelihood)
        later /= later.max()

    def moments(weights):
        mean = np.array(weights) @ grid
        return mean, np.sqrt(np.array(weights) @ grid**2 - mean**2)

    return *moments(filtered), *moments(smoothed[::-1]), evidence
