"""A moving quantile whose error scale depends on a covariate, as a NumPyro model fitted by SVI."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, autoguide

import dqlm_jax as dq


def model(x, y=None):
    path = dq.sample_path("quantile", dq.Trend(1, sd=dist.HalfNormal(0.1), prior_cov=4), len(x))
    base, effect = numpyro.sample("base", dist.Normal(0, 2)), numpyro.sample("effect", dist.Normal(0, 1))
    dq.observe("y", path, y, quantile=0.75, scale=jnp.exp(base + effect * x))


def main(steps=4000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    errors = rng.exponential(size=300) / 0.75 - rng.exponential(size=300) / 0.25
    y = rng.normal(0, 0.03, 300).cumsum() + np.exp(-1 + 0.6 * x) * errors
    y[100:120] = np.nan
    guide = autoguide.AutoNormal(model, init_loc_fn=numpyro.infer.init_to_median)
    result = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
        jax.random.key(0), steps, x, y, progress_bar=False
    )
    effect = float(guide.median(result.params)["effect"])
    print(f"The covariate's effect on the log scale is {effect:.2f} (true 0.6).")
    return effect


if __name__ == "__main__":
    main()
