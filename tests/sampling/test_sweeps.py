"""Joint-distribution tests of every sweep."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import quick_few, standard_error
from scipy import stats

import dqlm_jax as dq
from dqlm_jax.base.devices import Placement
from dqlm_jax.distributions import exal
from dqlm_jax.families.common.location import ScalePriors
from dqlm_jax.families.common.quantile import QuantileLaw
from dqlm_jax.families.poisson import Poisson
from dqlm_jax.families.student import Student
from dqlm_jax.model.component import as_model
from dqlm_jax.model.keys import PATH, SCALE_PATH
from dqlm_jax.model.layout import Layout
from dqlm_jax.sampling.disturbances import DISTURBANCES
from dqlm_jax.sampling.gibbs import GIBBS
from dqlm_jax.sampling.moves import Nuts
from dqlm_jax.sampling.target import Target

STEPS, KNOWN = 5, {"prior_mean": 0.5, "prior_cov": 0.25}
SCALE, HALF = stats.invgamma(4, scale=3).cdf, stats.halfnorm(0, 0.5).cdf


def skewness_cdf(x):
    low, high = np.arctan(exal.bounds(0.8))
    return (np.arctan(x) - low) / (high - low)


# The model, the law, the target's settings, and the prior CDF of each scalar that is drawn.
GEWEKE = {
    "AL, inverse gamma, Student-t evolution": lambda: (
        dq.Trend(1, variance=dist.InverseGamma(3.0, 1.0), tail_df=4, **KNOWN),
        QuantileLaw(scale=1.0, quantile=0.3),
        {},
        {"scale": SCALE, "trend.variance": stats.invgamma(3).cdf},
    ),
    "exAL, prior on the sd and the decay": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN) + dq.Transfer("x", decay=dist.Beta(2.0, 2.0), sd=0.2, **KNOWN),
        QuantileLaw(scale=1.0, quantile=0.8, skewness=-1.0),
        {"free_skewness": True, "level": (np.eye(3)[0], 4 * np.eye(3)[0])},
        {"scale": SCALE, "skewness": skewness_cdf, "trend.sd": HALF, "transfer.decay": stats.beta(2, 2).cdf},
    ),
    "Student, inverse Wishart": lambda: (
        dq.Trend(2, variance=dist.InverseWishart(7.0, 0.5 * np.eye(2)), **KNOWN),
        Student(1.0, 4.0),
        {},
        {"scale": SCALE, "trend.variance": stats.invgamma(3, scale=0.25).cdf},
    ),
    "AL, moving scale": lambda: (
        dq.Trend(1, sd=0.3, **KNOWN),
        QuantileLaw(scale=1.0, quantile=0.3),
        {"scale_discount": 0.9},
        {"first_scale": stats.invgamma(0.9, scale=0.9).cdf},
    ),
    "NUTS within Gibbs": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN),
        QuantileLaw(scale=1.0, quantile=0.3),
        {"nuts": Nuts(0, False)},
        {"scale": SCALE, "trend.sd": HALF},
    ),
    "NUTS on Poisson disturbances": lambda: (
        dq.Trend(1, sd=dist.HalfNormal(0.5), **KNOWN),
        Poisson(),
        {"nuts": Nuts(0, False), "free_scale": False},
        {"trend.sd": HALF},
    ),
}


def observe(key, law, signal, size):
    if isinstance(law, Poisson):
        return jax.random.poisson(key, jnp.exp(signal)).astype(float)
    if isinstance(law, Student):
        return signal + law.scale * jax.random.t(key, law.df, signal.shape)
    return law.sample(key, signal, size)


@pytest.mark.parametrize("name", quick_few(GEWEKE, "exAL, prior on the sd and the decay", "NUTS within Gibbs"))
def test_joint_distribution(x64, monkeypatch, name):
    """Geweke's test: a sweep and a fresh draw of the data, in turn, must leave the prior as it is."""
    model, law, settings, cdfs = GEWEKE[name]()
    layout, columns = Layout(as_model(model)), {"x": np.array([1.0, -1, 2, 0, 1])}
    found, ones = layout.hyperparameters, np.ones(STEPS)
    params = found.given | {
        key: 0.3 * (np.eye(2) if np.ndim(found.units[key]) == 2 else found.units[key]) for key in found.priors
    }
    template = layout.template(layout.prior(columns), columns, STEPS)
    target = Target(
        template,
        params,
        found.priors,
        found.units,
        law,
        ScalePriors(4.0, 3.0, 1.0),
        ones,
        ones,
        0 * ones,
        0,
        **({"free_scale": True} | settings),
    )
    sampler, kind = DISTURBANCES if isinstance(law, Poisson) else GIBBS, type(law)
    method = "log_prob" if isinstance(law, Poisson) else "augment"
    honest = getattr(kind, method)

    def chain(target, error):
        # The planted error is in a conditional: the mean of the latent errors, or for the counts their log likelihood.
        if method == "augment":
            monkeypatch.setattr(kind, method, lambda *a: (honest(*a)[0] + error - 1, honest(*a)[1]))
        else:
            monkeypatch.setattr(kind, method, lambda law, y, x, size: honest(law, y / error, x, size))

        def alternate(carry, key):
            (state, y), keys = carry, jax.random.split(key)
            state, draw = sampler.step(keys[0], replace(target, y=y), state, jnp.int32(1))
            current = getattr(state, "law", target.law)
            size = draw.paths[SCALE_PATH] / current.scale if SCALE_PATH in draw.paths else target.size
            values = {str(key): value.ravel()[0] for key, value in draw.scalars.items()} | {
                "first_scale": size[0] * getattr(current, "scale", 1)
            }
            return (state, observe(keys[1], current, draw.paths[PATH], size)), values | {
                "above": draw.states[0, 0] > 0.5 * model_start
            }

        state = sampler.init(jax.random.key(0), target)
        return jax.lax.scan(
            alternate, (state, target.y), jax.random.split(jax.random.key(1), 20_000 if target.nuts else 60_000)
        )[1]

    model_start = 1 + (layout.model.components[0].size == 2)

    def worst(error):
        draws = Placement().run(chain, target, error)
        uniform = [cdf(draws[key][500:]) - 0.5 for key, cdf in cdfs.items()]
        tests = np.stack([*uniform, *(u**2 - 1 / 12 for u in uniform), draws["above"][500:] - 0.5], axis=-1)[None]
        return np.abs(tests.mean((0, 1)) / standard_error(tests)).max()

    assert worst(1.0) < 4
    # A larger error makes some chains run off to infinity, which would show nothing.
    assert worst(1.2) > 6
