"""Exact answers for change points that share nothing with the package."""

import itertools

import numpy as np
from scipy import special, stats


def means(kind, steps, seed=0):
    """Of a series with no change, faint changes, a change every 20 steps, or a drift that no partition fits."""
    rng = np.random.default_rng(seed)
    return {
        "none": np.zeros(steps),
        "faint": np.repeat([0, 0.25, 0, 0.3], steps // 4),
        "many": np.repeat(rng.normal(0, 1.5, steps // 20), 20),
        "drift": np.linspace(0, 1, steps),
    }[kind]


def normal_factors(y, variance, scales=(1.0,), weights=(1.0,)):
    """Entry (i, j) is the log density of `y[i:j]` as one block, whose level is N(0, variance)."""
    count, first, second = (np.append(0, np.nancumsum(y**power * ~np.isnan(y))) for power in (0, 1, 2))
    n, total, squares = (np.triu(each - each[:, None]) for each in (count, first, second))
    found = np.full(n.shape, -np.inf)
    for scale, weight in zip(scales, weights, strict=True):
        pooled = scale**2 + variance * n
        misfit = (squares - variance * total**2 / pooled) / scale**2
        found = np.logaddexp(
            found, np.log(weight) - (misfit + n * np.log(2 * np.pi * scale**2) + np.log(pooled / scale**2)) / 2
        )
    return found


def poisson_factors(y, mean, sd):
    """The same for a normal log rate, by Gauss's rule about each block's mode."""
    n, total = (np.append(0, np.cumsum(each)) for each in (np.ones(len(y)), y))
    rows, columns = np.triu_indices(len(y) + 1, 1)
    pairs, which = np.unique(n[columns] - n[rows] + 1j * (total[columns] - total[rows]), return_inverse=True)
    n, total = pairs.real, pairs.imag
    mode = np.log((total + 0.5) / n)
    for _ in range(8):
        mode += (total - n * np.exp(mode) - (mode - mean) / sd**2) / (bend := n * np.exp(mode) + sd**-2)
    z, weight = np.polynomial.hermite_e.hermegauss(30)
    x = mode + z[:, None] / np.sqrt(bend)
    terms = total * x - n * np.exp(x) + stats.norm(mean, sd).logpdf(x) + (z**2 / 2 + np.log(weight))[:, None]
    found, constant = np.zeros((len(y) + 1,) * 2), np.append(0, special.gammaln(y + 1).cumsum())
    found[rows, columns] = (special.logsumexp(terms, 0) - np.log(bend) / 2)[which] - constant[columns] + constant[rows]
    return found


def recursion(factors, chances, log_weights=(0.0,)):
    """The probabilities and the log evidence, under a mixture of fixed chances of a change."""
    steps, odds = len(factors) - 1, special.logit(chances)
    before, after = np.zeros((2, steps + 1, len(odds)))

    def summed(block, others):
        terms = block[:, None] + others
        top = terms.max(0)
        return top + np.log(np.exp(terms - top).sum(0)) + odds

    for j in range(1, steps + 1):
        before[j] = summed(factors[:j, j], before[:j])
        after[steps - j] = summed(factors[steps - j, steps - j + 1 :], after[steps - j + 1 :])
    evidence = before[-1] - odds + (steps - 1) * np.log1p(-np.asarray(chances)) + log_weights
    return np.exp(before + after - before[-1])[1:-1] @ special.softmax(evidence), special.logsumexp(evidence)


def default_chances(steps, low, high, step=0.4):
    """Nodes for Beta(1, steps) between two expected numbers of changes."""
    chances = special.expit(np.arange(np.log(low / steps), np.log(high / steps), step))
    return chances, stats.beta(1, steps).logpdf(chances) + np.log(chances * (1 - chances) * step)


def linked_on_a_grid(y, variance, noise, chance):
    """Probabilities and log evidence of a level that takes normal noise at a change, as a Markov chain on nodes."""
    x = np.arange(-8, 8, 0.02)
    jump, density = stats.norm(x, noise**0.5).pdf(x[:, None]) * 0.02, stats.norm(x).pdf(y[:, None])
    held, jumped, totals = stats.norm(0, (variance + noise) ** 0.5).pdf(x) * 0.02, [], []
    for t, row in enumerate(density):
        jumped.append(chance * (jump @ held) * row if t else 0 * held)
        held = (1 - chance * bool(t)) * held * row + jumped[-1]
        totals.append(held.sum())
        held = held / totals[-1]
    later, probability = np.ones(len(x)), []
    for row, own, total in zip(density[:0:-1], jumped[:0:-1], totals[:0:-1], strict=True):
        probability.append(own @ later / total)
        later = ((1 - chance) * row * later + chance * (jump @ (row * later))) / total
    return np.array(probability[::-1]), np.log(totals).sum()


def linked_paths(y, variance, discount):
    """Every partition of a discounted level in unit noise: its changes, and each time's forecast and its variance."""
    changes = np.array(list(itertools.product([True], *[[False, True]] * (len(y) - 1))))
    m, C, found = np.zeros(len(changes)), np.full(len(changes), variance), []
    for value, change in zip(y, changes.T, strict=True):
        C = np.where(change, C / discount, C)
        found.append((m, C + 1))
        m, C = m + C / (C + 1) * (value - m), C / (C + 1)
    return changes, *np.array(found).transpose(1, 2, 0)
