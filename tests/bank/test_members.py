"""The members' filters, against each one's dense joint Gaussian."""

import numpy as np
import pytest
from oracles import condition, design, joint_prior

import dqlm_jax as dq
from dqlm_jax.bank import gains as covariances
from dqlm_jax.bank import members
from dqlm_jax.bank.filtering import Task, filtered
from dqlm_jax.bank.gains import Reach, first_covariance, gains
from dqlm_jax.bank.learning import Rules
from dqlm_jax.bank.plan import Plan, Record
from dqlm_jax.bank.scoring import HORIZONS
from dqlm_jax.base.devices import Placement

STEPS, SOME = 70, range(0, 256, 37)
_RNG = np.random.default_rng(0)
COLUMNS = {"x": _RNG.normal(size=STEPS + 2 * HORIZONS[-1])}
VALUES = np.where(_RNG.random(STEPS) < 0.15, np.nan, _RNG.normal(size=STEPS).cumsum() + COLUMNS["x"][:STEPS])
PLAN = Plan.of([dq.Seasonal(4), dq.Regression("x")], (True, True), Record(VALUES, COLUMNS), None, members.USUAL)


def dense(member, steps):
    own, terms = PLAN.system.member(member), PLAN.design(range(steps), COLUMNS)
    G = np.eye(len(own.W))
    G[: len(own.G), : len(own.G)] = own.G
    F = np.column_stack([np.tile(own.F, (steps, 1)), terms])
    return *joint_prior(G, np.diag(own.W), 0 * own.W, np.diag(own.C0), steps), design(F, steps), own.V


@pytest.mark.parametrize("in_groups", [False, True])
@pytest.mark.parametrize("member", SOME)
def test_the_last_state_is_that_of_the_joint_gaussian(member, in_groups, monkeypatch):
    monkeypatch.setattr(covariances, "_CACHED", 0 if in_groups else np.inf)
    x, jacobian = PLAN.scales.forth(VALUES)
    (found,) = filtered([Task(PLAN, Rules(far=1e9), x, jacobian, COLUMNS)], Placement())
    (*prior, H, V), states = dense(member, STEPS), len(PLAN.system.W)
    mean, cov, _ = condition(*prior, H, x[:, 0], V)
    np.testing.assert_allclose(found.end.means.m[:, 0, member], mean[-states:], atol=1e-6)
    np.testing.assert_allclose(found.end.C[..., member], cov[-states:, -states:], atol=1e-6)


def test_the_variance_at_each_horizon_is_that_of_the_joint_gaussian(x64):
    system, origin = PLAN.system, 30
    terms = PLAN.design(range(STEPS + HORIZONS[-1]), COLUMNS)
    _, found = gains(system, Reach.of(system, HORIZONS), first_covariance(system), terms, ~np.isnan(VALUES), STEPS)
    known = np.append(VALUES[:origin], np.full(HORIZONS[-1], np.nan))
    for member in SOME:
        *prior, H, V = dense(member, len(known))
        variances = np.diag(H @ condition(*prior, H, known, V)[1] @ H.T) + V
        np.testing.assert_allclose(found.variance[origin, :, member], variances[origin - 1 + np.array(HORIZONS)], 1e-6)


@pytest.mark.parametrize("kind", [members.USUAL, members.DAILY, members.WITHIN_A_DAY, members.SPARSE_DAILY])
def test_every_member_is_stable_and_none_repeats(kind):
    drawn = members.drawn(members.count_for(0, kind), kind)
    system = members.system_of(drawn, [])
    assert np.abs(np.linalg.eigvals(np.moveaxis(system.G, -1, 0))).max() <= 1 + 1e-9
    assert len(np.unique(np.array(list(drawn.values())), axis=1).T) == len(system.V)
