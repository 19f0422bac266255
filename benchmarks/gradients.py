"""The pure functions: what a gradient costs, and how near `StateSpaceMarginal` comes to our Gibbs sampler."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size

import dqlm_jax as dq

STEPS, ROUNDS = 2000, 15
MODELS = {
    "a level": dq.Trend(1, sd=0.1),
    "8 states": dq.Trend(2, sd=[0.1, 0.001]) + dq.Seasonal(12, 3, sd=0.01),
    "5 states, discounted": dq.Trend(1, discount=0.95) + dq.Seasonal(12, 2, discount=0.999),
}


def _seconds(function, *arguments):
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - start


def gradients():
    """Each gradient includes its own smoothing, and is in the model, the scale and the data. They take turns."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.1, STEPS).cumsum() + np.sin(np.arange(STEPS) * np.pi / 6) + rng.normal(size=STEPS)
    y, weights = np.where(rng.random(STEPS) < 0.1, np.nan, y), rng.normal(size=(2, STEPS))

    def smoothing(model, scale, y):
        return dq.quantile_smoother(model, y, quantile=0.9, scale=scale)

    def evidence(*given):
        return smoothing(*given).log_evidence

    def path(*given):
        return (weights.astype(given[2].dtype) * jnp.stack(smoothing(*given)[:2])).sum()

    functions = [jax.jit(smoothing), *(jax.jit(jax.grad(each, (0, 1, 2))) for each in (evidence, path))]
    for bits in (64, 32):
        for name, model in MODELS.items():
            with jax.enable_x64(bits == 64):
                times = np.array([[_seconds(each, model, 0.3, y) for each in functions] for _ in range(1 + ROUNDS)])[1:]
            _, of_evidence, of_path = np.median(times / times[:, :1], axis=0)
            yield f"{name}, float{bits}: a smoothing", 1e3 * np.median(times[:, 0]), "ms"
            yield "the gradient of its evidence", of_evidence, "smoothings"
            yield "the gradient of its means and variances", of_path, "smoothings"


def _posterior(y, level, priors, draws, **options):
    """The mean and sd of each of the level's sd and the scale, on a grid even in their logs that covers the draws."""
    axes = [np.geomspace(max(x.min() / 2, x.mean() / 1000), 1.5 * x.max(), 60) for x in draws]
    sd, scale = map(jnp.asarray, np.meshgrid(*axes, indexing="ij"))
    law = dq.StateSpaceMarginal(level(sd[..., None]), len(y), scale=scale[..., None], **options)
    density = law.log_prob(y) + sum(
        prior.log_prob(x) + jnp.log(x) for prior, x in zip(priors, (sd, scale), strict=True)
    )
    weight = jax.nn.softmax(density, axis=None)
    means = np.array([(weight * x).sum() for x in (sd, scale)])
    return means, np.sqrt([(weight * x**2).sum() for x in (sd, scale)] - means**2)


def marginal_against_gibbs():
    """The Nile with a gap, and priors on the level's sd and the scale. The marginal's side has no Monte Carlo error."""
    y = dq.datasets.nile()
    y, priors = y.mask(y.index // 4 == 480).to_numpy(), (dist.HalfNormal(60.0), dist.HalfNormal(150.0))

    def level(sd):
        return dq.Trend(1, sd=sd, prior_mean=1000, prior_cov=300**2)

    for quantile in (None, 0.5, 0.9, 0.95):
        own = {"quantiles": quantile, "target": "forecast"} if quantile else {"likelihood": "normal"}
        fit = dq.fit(y, level(priors[0]), method="gibbs", scale_prior=priors[1], draws=10_000, thin=10, **own)
        posterior = fit.to_arviz().posterior
        draws = [np.squeeze(posterior[name].values) for name in ("trend.sd", "scale")]
        means, sds = np.array([[x.mean(), x.std()] for x in draws]).T
        label = f"quantile {quantile}" if quantile else "normal"
        yield f"{label}: Monte Carlo error of the means", min(map(effective_sample_size, draws)) ** -0.5, "sd"
        for method in ("filter", "ep") if quantile else ("filter",):
            with jax.enable_x64(True):
                mean, sd = _posterior(y, level, priors, draws, quantile=quantile, method=method)
            for k, name in enumerate(("level's sd", "scale")):
                yield f"{method}, the {name}: error of the mean", (mean[k] - means[k]) / sds[k], "sd"
                yield f"{method}, the {name}: sd over the sampler's", sd[k] / sds[k], "times"


CASES = [gradients, marginal_against_gibbs]
