import itertools

import numpy as np
import pytest
from cases import COAL, NILE, is_finite
from scipy import optimize, special, stats

import dqlm_jax as dq

COUNTS = np.array([4, 6, 3, 5, 1, 0, 1, 2, 0, 7, 6, 9])
PARTITIONS = np.array(list(itertools.product([False, True], repeat=11)))
PRIORS = {
    "uniform": lambda k: np.full(len(k), -11 * np.log(2)),
    0.1: lambda k: k * np.log(0.1) + (11 - k) * np.log(0.9),
    (1, 12): lambda k: special.betaln(1 + k, 23 - k) - special.betaln(1, 12),
}


def shape_of(q):
    return optimize.newton(
        lambda r: 1 / special.polygamma(1, r) - 1 / q,
        0.5 + 1 / q,
        lambda r: -special.polygamma(2, r) / special.polygamma(1, r) ** 2,
        tol=1e-13,
    )


def poisson_partitions(independent):
    """The log likelihood of every partition, by the conjugate recursion on a level of prior N(1, 1)."""
    m, C, total = np.ones(2048), np.ones(2048), 0
    for y, change in zip(COUNTS, np.column_stack([np.ones(2048, bool), PARTITIONS]).T, strict=True):
        m, C = (np.where(change, 1, m), np.where(change, 1, C)) if independent else (m, np.where(change, C / 0.3, C))
        r = shape_of(C)
        s = np.exp(special.digamma(r) - m)
        total += stats.nbinom(r, s / (s + 1)).logpmf(y)
        m, C = special.digamma(r + y) - np.log(s + 1), special.polygamma(1, r + y)
    return total, m, C


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("independent", [True, False])
def test_both_models_match_enumeration(independent, prior):
    log_likelihood, m, C = poisson_partitions(independent)
    log_joint = log_likelihood + PRIORS[prior](PARTITIONS.sum(1))
    posterior, draws = special.softmax(log_joint), 4096
    level = dq.Trend(1, discount=1 if independent else 0.3, prior_mean=1, prior_cov=1)
    result = dq.changepoints(COUNTS, level, likelihood="poisson", change_prob=prior, draws=draws)
    # Four sweeps of each chain count as one independent draw, at worst.
    tolerance = 1e-8 if independent else 4 * 0.5 / np.sqrt(draws / 4)
    assert result.independent == independent
    assert result.log_evidence == pytest.approx(special.logsumexp(log_joint), abs=1e-8)
    np.testing.assert_allclose(result.probability, [0, *(posterior @ PARTITIONS)], atol=tolerance / 2)
    np.testing.assert_allclose(
        result.blocks.reindex(range(1, 13), fill_value=0), np.bincount(PARTITIONS.sum(1), posterior), atol=tolerance
    )
    assert result.smoothed()["mean"].iloc[-1] == pytest.approx(posterior @ np.exp(m + C / 2), rel=0.02)


def test_classical_normal_blocks_match_dense_evidence():
    y = COUNTS[:8] * 1.0
    total = []
    for changes in itertools.product([0, 1], repeat=7):
        block = np.cumsum([0, *changes])
        total.append(stats.multivariate_normal(np.full(8, 3), 4 * (block[:, None] == block) + np.eye(8)).logpdf(y))
    result = dq.changepoints(y, dq.Trend(1, prior_mean=3, prior_cov=4), scale=1, change_prob="uniform")
    assert result.log_evidence == pytest.approx(special.logsumexp(total) - 7 * np.log(2))


@pytest.mark.parametrize("level", [dq.Trend(1), dq.Trend(1, discount=0.8)])
def test_coal_changes_around_1890(level):
    result = dq.changepoints(COAL, level, likelihood="poisson")
    assert 1886 <= result.probability.idxmax() <= 1893
    other = dq.changepoints(COAL, level, likelihood="poisson", seed=1)
    assert (result.probability - other.probability).abs().max() < 0.05
    assert is_finite(result.forecast(5))
    table = dq.compare({"partition": result, "plain": dq.fit(COAL, dq.Trend(1, discount=0.8), likelihood="poisson")})
    assert table["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("options", [{}, {"likelihood": "al", "quantile": 0.5}])
def test_nile_changes_in_1899(options):
    result = dq.changepoints(NILE, **options)
    assert result.probability.idxmax() == 1899 and result.blocks.idxmax() == 2
    assert result.smoothed()["mean"].iloc[[0, -1]].tolist() == pytest.approx([1098, 850], abs=40)
    assert len(result.plot().axes) == 3 and "1899" in repr(result)
