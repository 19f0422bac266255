"""The same job by us and by another package. Each yields (label, value, unit) rows."""

import time

import numpy as np
from common import STEPS, best, ivt, m0_matrices
from speed import cold_and_warm

import dqlm_jax as dq


def dynamax():
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    F, G, V = m0_matrices()
    with jax.enable_x64(True):
        params = make_lgssm_params(np.zeros(8), 100 * np.eye(8), G, np.zeros((8, 8)), F[None], V.reshape(STEPS, 1, 1))
        params, y, run = jax.tree.map(jax.numpy.asarray, params), ivt().to_numpy()[:, None], jax.jit(lgssm_smoother)
        yield from cold_and_warm("dynamax filter and smoother on M0", lambda: jax.block_until_ready(run(params, y)))


def pybats():
    from pybats.dglm import pois_dglm

    y = np.random.default_rng(0).poisson(5 * np.exp(0.5 * np.sin(np.arange(5000) / 200)))

    def theirs():
        model = pois_dglm(a0=np.array([1.5]), R0=np.eye(1), ntrend=1, deltrend=0.98)
        for value in y:
            model.update(y=value)

    def ours():
        return dq.fit(y, dq.Trend(1, discount=0.98, prior_mean=1.5, prior_cov=1), likelihood="poisson")

    yield from cold_and_warm("Poisson DGLM, 5,000 points", ours, 20)
    yield "PyBATS filtering alone, over our warm fit", best(theirs, 3) / best(ours, 20), "times"


def numpyro_nuts():
    """A moving Nile median with a half-Cauchy prior on its sd. The figure is the least ESS of the sd and the path."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    y = dq.datasets.nile()

    def model():
        sd = numpyro.sample("sd", dist.HalfCauchy(25.0))
        z = numpyro.sample("z", dist.Normal().expand([len(y) + 1]))
        path = numpyro.deterministic("path", 1000 + 300 * z[0] + sd * z[1:].cumsum())
        numpyro.sample("y", dist.AsymmetricLaplaceQuantile(path, 45.0, 0.5), obs=y.to_numpy())

    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=5000, progress_bar=False)

    def theirs():
        with jax.enable_x64(True):
            mcmc.run(jax.random.key(0))
            draws = jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
        return draws["sd"], draws["path"]

    def ours():
        trend = dq.Trend(1, sd=dist.HalfCauchy(25.0), prior_mean=1000, prior_cov=300**2)
        from dqlm_jax.model.keys import PATH, SD, Key
        from dqlm_jax.result.fit import solution_of

        fit = dq.fit(y, trend, quantiles=0.5, scale=45, chains=1, warmup=1000, draws=5000)
        draws = solution_of(fit).posteriors[0].draws
        return draws.scalars[Key("trend", SD)], draws.paths[PATH]

    for name, run in (("plain NumPyro NUTS", theirs), ("our Gibbs sampler", ours)):
        for state in ("cold", "warm"):
            start = time.perf_counter()
            draws = run()
            elapsed = time.perf_counter() - start
            yield (
                f"effective draws, {name}, {state}",
                min(effective_sample_size(x).min() for x in draws) / elapsed,
                "per s",
            )


def particles():
    """A bootstrap filter of the Nile's level with 10,000 particles, adaptive systematic resampling and moments."""
    import jax

    from dqlm_jax.families.normal import Normal
    from dqlm_jax.particle.components import filter_components, first_cloud
    from dqlm_jax.statespace.space import StateSpace

    y, count, sd, scale = np.tile(dq.datasets.nile().to_numpy(float), 10), 10_000, 38.0, 123.0

    def plain():
        rng, evidence, moments = np.random.default_rng(0), 0.0, []
        x, weights = rng.normal(1100, 300, count), np.full(count, 1 / count)
        for value in y:
            if weights @ weights > 2 / count:
                x = x[
                    np.minimum(np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count), count - 1)
                ]
                weights = np.full(count, 1 / count)
            x = x + sd * rng.standard_normal(count)
            moments.append((mean := weights @ x, weights @ (x - mean) ** 2))
            log_density = -0.5 * ((value - x) / scale) ** 2
            weights = weights * np.exp(log_density - log_density.max())
            evidence += log_density.max() + np.log(weights.sum() / scale / np.sqrt(2 * np.pi))
            weights /= weights.sum()
        return evidence

    @jax.jit
    def kernel(space, law, y):
        cloud = first_cloud(jax.random.key(0), space, count, False, None)
        return filter_components(jax.random.key(1), space, law, y, 1 + 0 * y, cloud, 0, "bootstrap")[1]

    def ours():
        one = np.ones((1, 1))
        with jax.enable_x64(True):
            return float(
                kernel(
                    StateSpace(one[0], one, sd**2 * one, 1100 * one[0], 300**2 * one), Normal(scale), y
                ).log_density.sum()
            )

    yield from cold_and_warm("bootstrap filter, 1,000 steps", ours)
    yield "a NumPy bootstrap filter, over ours", best(plain) / best(ours), "times"
    yield "the gap between their log evidences", abs(plain() - ours()), ""


CASES = [dynamax, pybats, numpyro_nuts, particles]
