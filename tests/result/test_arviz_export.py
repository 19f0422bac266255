from dataclasses import replace

import numpy as np
import oracles
import pytest
from cases import COAL, LEVEL, NILE, SHORT, quick_few

import dqlm_jax as dq


def is_old(arviz):
    return arviz.__version__.startswith("0.")


@pytest.mark.parametrize("method", ["ep", "gibbs"])
def test_arviz_export(method):
    import arviz

    y = NILE.mask(NILE.index == 1900)
    fit = dq.fit(y, LEVEL, quantiles=[0.25, 0.75], method=method, **SHORT | {"draws": 750})
    data, lead = fit.to_arviz(draws=200), ("chain", "draw", "quantile")
    posterior = data.posterior
    assert posterior["path"].dims == (*lead, "time") and posterior["scale"].dims == posterior["skewness"].dims == lead
    assert posterior["time"].values.tolist() == y.index.tolist() and data.observed_data["y"].size == 99
    expected = oracles.al_log_density(
        y[1871] - posterior["path"][..., 0, 0].values, posterior["scale"][..., 0].values, 0.25
    )
    assert np.median(np.abs(data.log_likelihood["y_0.25"][..., 0] - expected)) < 1e-9
    assert list(data.log_likelihood.data_vars) == ["y_0.25", "y_0.75"]
    for index, (name, values) in enumerate(data.log_likelihood.data_vars.items()):
        assert data.posterior_predictive[name].shape == values.shape
        np.testing.assert_array_equal(data.posterior_predictive["y"][:, :, index], data.posterior_predictive[name])
    gap = posterior["path"].mean(["chain", "draw"]).values.ravel() - fit.smoothed()["mean"]
    assert np.abs(gap / fit.smoothed()["sd"]).max() < 5 / 200**0.5
    assert len(arviz.summary(data, var_names=["path"], kind="stats")) == 200


def test_arviz_export_of_a_classical_family():
    fit = dq.fit(COAL, dq.Trend(1, discount=0.85), likelihood="poisson")
    posterior = fit.to_arviz().posterior
    assert posterior["path"].dims == ("chain", "draw", "time")
    np.testing.assert_allclose(posterior["path"].mean(["chain", "draw"]), fit.smoothed()["mean"], rtol=0.08)
    assert fit.sample_paths(3, draws=4000).mean(axis=1).iloc[0] == pytest.approx(fit.forecast(1)["mean"][0], abs=0.05)


EXPORTS = {
    "one": {"quantiles": 0.5},
    "several": {"quantiles": [0.3, 0.5, 0.7]},
    "normal": {"quantiles": [0.3, 0.7], "likelihood": "normal"},
    "poisson": {"quantiles": [0.3, 0.7], "likelihood": "poisson"},
    "multiprocess": {"likelihood": "normal", "method": "multiprocess"},
    "exal": {"quantiles": 0.5, "likelihood": "exal"},
} | {
    method: {"quantiles": [0.4, 0.5], "method": method, "draws": 300, "chains": 2}
    for method in ("filter", "isvb", "bayes_linear", "particle", "gibbs", "nuts")
}


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("case", quick_few(EXPORTS, "one", "several", "normal", "poisson"))
def test_arviz_counts_each_observation_once(case):
    import arviz

    y = np.random.default_rng(0).poisson(50, 60)
    level = dq.Trend(1, sd=0.01 if case == "poisson" else 0.5)
    data = dq.fit(y, level, **EXPORTS[case]).to_arviz()
    for name in data.log_likelihood.data_vars:
        pit = arviz.loo_pit(data, y=name) if is_old(arviz) else arviz.loo_pit(data, var_names=name)[name].values
        assert pit.shape == (60,) and np.corrcoef(pit, y.argsort().argsort())[0, 1] > 0.9
        assert arviz.loo(data, var_name=name).n_data_points == 60
    assert len(arviz.compare({"a": data, "b": data}, var_name=name, method="pseudo-BMA")) == 2


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("case", quick_few(["ep, 1", "ep, 2", "gibbs, 1", "gibbs, 2"], "ep, 2", "gibbs, 1"))
def test_arviz_summarises_plots_and_ranks_fits_with_gaps(case):
    import arviz
    import matplotlib.pyplot as plt

    (method, count), y = case.split(", "), NILE.mask(NILE.index // 4 == 480)
    options = {"quantiles": [0.5, 0.75][: int(count)], "method": method} | SHORT | {"draws": 750}
    moving = dq.fit(y, LEVEL, **options).to_arviz()
    with pytest.warns(dq.FitWarning, match="autocorrelated"):
        still = dq.fit(y, replace(LEVEL, sd=1), **options).to_arviz()
    names = list(moving.log_likelihood.data_vars)
    assert len(arviz.summary(moving, var_names=["scale"])) == len(names) == int(count)
    assert arviz.loo(moving, var_name=names[0]).n_data_points == y.count()
    assert arviz.compare({"still": still, "moving": moving}, var_name=names[0]).index[0] == "moving"
    arviz.plot_trace(moving, var_names=["path"], coords={"time": [1899, 1921]})
    assert any(len(line.get_ydata()) == moving.posterior.sizes["draw"] for x in plt.gcf().axes for line in x.lines)
    arviz.plot_ppc(moving, num_pp_samples=2) if is_old(arviz) else arviz.plot_ppc_dist(moving, num_samples=2)
    assert sum(len(axes.lines) > 2 for axes in plt.gcf().axes) >= len(names)
    plt.close("all")
