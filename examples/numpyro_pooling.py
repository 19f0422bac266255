"""Partial pooling in your own NumPyro model: how fast each series' 0.9 quantile moves, its states integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import dqlm_jax as dq


def model(y):
    typical = numpyro.sample("typical_log_sd", dist.Normal(-2, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("series", len(y)):
        sd = numpyro.deterministic("sd", jnp.exp(typical + spread * numpyro.sample("z", dist.Normal())))
        law = dq.StateSpaceMarginal(dq.Trend(1, sd=sd), y.shape[1], quantile=0.9, scale=0.1, like=y, method="ep")
        numpyro.sample("y", law, obs=y)


def main(count=8, draws=500):
    sds = 0.2 * np.exp(0.3 * np.random.default_rng(0).normal(size=count))
    y = np.array(
        [dq.simulate(dq.Trend(1, sd=sd), 100, quantile=0.9, scale=0.1, seed=i)["y"] for i, sd in enumerate(sds)]
    )
    y[0, :70] = np.nan  # A short series borrows most from the others.
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    estimates = np.asarray(mcmc.get_samples()["sd"]).mean(0)
    print("true sds ", sds.round(2), "\nestimates", estimates.round(2))
    return estimates / sds


if __name__ == "__main__":
    main()
