"""Joint fits that are too large for one block, against the dense joint Gaussian and against their own one-block fit."""

import numpy as np
import oracles
import pandas as pd
import pytest

import dqlm_jax as dq
from dqlm_jax.joint import seating
from dqlm_jax.joint.result import joint_solution

STEPS, COUNT = 12, 60
RNG = np.random.default_rng(0)
Y = pd.DataFrame(RNG.normal(size=(STEPS, COUNT)) + RNG.normal(size=COUNT)).mask(RNG.random((STEPS, COUNT)) < 0.15)
WALK = np.minimum.outer(np.arange(1, STEPS + 1), np.arange(1, STEPS + 1))
NORMAL = {"likelihood": "normal", "scale": 0.7}


def level(sd, cov):
    return dq.Trend(1, sd=sd, prior_mean=0, prior_cov=cov)


GROUPS = {
    "none": None,
    "few": np.arange(COUNT) % 2,
    "many": np.arange(COUNT) // 3,
    "uneven": np.maximum(np.arange(COUNT) // 2, 15),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_every_seating_gives_the_dense_gaussian(unoptimised, kind):
    """Over twelve steps the shared paths have few more directions than the rank, so next to nothing is cut."""
    labels, cov = (
        GROUPS[kind],
        np.kron(np.ones((COUNT, COUNT)), 4 + 0.09 * WALK) + np.kron(np.eye(COUNT), 1 + 0.01 * WALK),
    )
    more = {} if labels is None else {"groups": dict(enumerate(labels)), "group_model": level(0.2, 0.5)}
    cov = cov + (0 if labels is None else np.kron(np.equal.outer(labels, labels), 0.5 + 0.04 * WALK))
    fit = dq.fit_hierarchy(Y.iloc[:-2], level(0.3, 4), own=level(0.1, 1), **more, **NORMAL)
    assert joint_solution(fit).seating.top

    def given(rows):
        y = Y.where(np.broadcast_to(np.arange(STEPS)[:, None] < rows, Y.shape)).to_numpy().T.ravel()
        mean, spread, evidence = oracles.condition(np.zeros(len(cov)), cov, np.eye(len(cov)), y, 0.49)
        return mean.reshape(COUNT, STEPS), np.diag(spread).reshape(COUNT, STEPS) ** 0.5, evidence

    def check(table, mean, sd):
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean.ravel(), sd.ravel()], atol=1e-6)

    mean, sd, evidence = given(STEPS - 2)
    check(fit.smoothed(), mean[:, :-2], sd[:, :-2])
    check(fit.coefficients(), mean[:, :-2], sd[:, :-2])
    check(fit.forecast(2), mean[:, -2:], sd[:, -2:])
    assert fit.log_evidence == pytest.approx(evidence)
    new = fit.update(Y.iloc[-2:])
    check(new.one_step().query("time == @STEPS - 2"), mean[:, -2], sd[:, -2])
    assert new.log_evidence == pytest.approx(given(STEPS)[2])

    states = fit.states().query("time == 3").set_index("state")["mean"]
    total = states["trend.level"] + states[[f"own_trend.level[{k}]" for k in range(COUNT)]].to_numpy()
    if labels is not None:
        total += states[[f"group_trend.level[{k}]" for k in np.unique(labels, return_inverse=True)[1]]].to_numpy()
    np.testing.assert_allclose(total, mean[:, 3], atol=1e-6)
    assert fit.shared()["mean"][3] == pytest.approx(states["trend.level"])


def test_a_quantile_of_a_field_is_the_same_in_blocks_as_in_one(unoptimised, monkeypatch):
    places = np.random.default_rng(1).uniform(size=(COUNT, 2))
    options = {
        "field": level(0.2, 1),
        "own": level(0.1, 1),
        "rank": 5,
        "length_scale": 0.4,
        "quantiles": 0.8,
        "scale": 0.4,
    }
    apart = dq.fit_spatial(Y, places, dq.Trend(1, discount=1), **options)
    monkeypatch.setattr(seating, "_DENSE", np.inf)
    whole = dq.fit_spatial(Y, places, dq.Trend(1, discount=1), **options)
    assert joint_solution(apart).seating.top and not joint_solution(whole).seating.top
    for table in (
        lambda fit: fit.smoothed(),
        lambda fit: fit.predict([[0.5, 0.5]]),
        lambda fit: fit.predict([[0, 1]], 2),
    ):
        found, expected = table(apart), table(whole)
        assert ((found[["mean", "sd"]] - expected[["mean", "sd"]]).abs().max(axis=1) < 0.05 * expected["sd"]).all()


def test_tuning_takes_no_more_values_for_ten_times_the_series():
    from dqlm_jax.joint.asking import Request, asked
    from dqlm_jax.joint.prepare import prepare

    def shapes(count):
        y = np.random.default_rng(0).normal(size=(365, count))
        problem = prepare(
            *asked(y, None, Request(groups={k: k // 7 for k in range(count)}), None, None, (None,) * 3, {})
        )
        whole = seating.whole(problem, {})
        return seating.small_panels(problem, problem.levels).seats.shape, len(whole.seats), whole.rank

    assert shapes(7000) == shapes(700)
