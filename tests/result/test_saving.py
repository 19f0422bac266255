"""Saved fits."""

import pickle
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from cases import COAL, LEVEL, NILE, SHORT, SHORT_CHAINS, assert_same, is_finite, persistent
from scipy import optimize, special

import dqlm_jax as dq

DATA = Path(__file__).parents[1] / "data"
HALF = dq.Trend(1, sd=dist.HalfCauchy(25.0), prior_mean=0, prior_cov=1e5)
SAVED = {
    "ep": (
        pd.Series(np.exp(persistent(500)), pd.date_range("2021-01-01", periods=500, freq="h", tz="Asia/Tokyo")),
        None,
        {"transform": "log"},
    ),
    "filter": (
        NILE,
        LEVEL,
        {"method": "filter", "monitor": True, "interventions": [dq.Intervention(1913, ignore=True)]},
    ),
    "isvb": (NILE, LEVEL, {"method": "isvb", "likelihood": "exal"}),
    "gibbs": (NILE, LEVEL, {"method": "gibbs", **SHORT}),
    "nuts": (
        NILE,
        HALF,
        {"method": "nuts", "quantiles": 0.25, "scale_prior": dist.LogNormal(3.5, 1.0), "draws": 20, "chains": 1},
    ),
    "bayes_linear": (NILE, LEVEL, {"method": "bayes_linear"}),
    "particle": (NILE, LEVEL, {"method": "particle", "scale": 25}),
    "normal": (NILE, dq.Trend(1, discount=0.9), {"likelihood": "normal"}),
    "multiprocess": (NILE, LEVEL, {"likelihood": "normal", "method": "multiprocess", "scale": 120}),
    "poisson": (COAL, dq.Trend(1, discount=0.85), {"likelihood": "poisson", "quantiles": [0.1, 0.9]}),
}


@SHORT_CHAINS
@pytest.mark.parametrize("name", SAVED)
def test_a_loaded_fit_behaves_exactly_as_the_original(tmp_path, name):
    y, model, options = SAVED[name]
    fit, path = dq.fit(y[:-6], model, **options), tmp_path / "fit.nc"
    fit.save(path)
    loaded = dq.load(path)
    assert repr(loaded) == repr(fit)
    for table in ("smoothed", "one_step", "hyperparameters"):
        assert_same(getattr(loaded, table)(), getattr(fit, table)(), check_exact=True, check_index_type=False)
    assert_same(loaded.forecast(4), fit.forecast(4), check_exact=True)
    loaded.update(y[-6:-2]).save(path)
    assert_same(dq.load(path).update(y[-2:]).forecast(4), fit.update(y[-6:]).forecast(4))


def test_the_file_describes_itself(tmp_path):
    fit = dq.fit(NILE, LEVEL)
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as data:
        assert data.attrs["format_version"] == 2 and data.attrs["model"] == repr(fit.model)
        np.testing.assert_array_equal(
            data["smoothed_mean"].sel(quantile=0.9), fit.smoothed().query("quantile == 0.9")["mean"]
        )


@pytest.mark.parametrize("path", sorted(DATA.glob("version1_*.nc")), ids=lambda path: path.stem)
def test_version_1_files_still_open(path):
    fit, expected = dq.load(path), pd.read_csv(path.with_suffix(".csv"))
    ahead = fit.forecast(3)[["mean", "sd"]]
    if fit.likelihood == "poisson":
        # The table was made by giving the rate a gamma law, so it checks the saved state, and not today's forecast.
        assert_same(ahead, dq.fit(fit.y, fit.model, likelihood="poisson").forecast(3)[["mean", "sd"]], rtol=1e-7)
        last = fit.states().iloc[-1]
        variances = last["sd"] ** 2 * (1 + np.arange(1, 4) * (1 / 0.85 - 1))
        shape = optimize.fsolve(lambda r: special.polygamma(1, r) - variances, 1 / variances, xtol=1e-12)
        mean = shape * np.exp(last["mean"] - special.digamma(shape))
        ahead = np.column_stack([mean, np.sqrt(mean + mean**2 / shape)])
    np.testing.assert_allclose(ahead, expected[["mean", "sd"]], rtol=1e-7)
    assert len(fit.update(fit.y.iloc[-2:].tolist()).one_step()) > len(fit.smoothed())


def test_a_version_2_threshold_still_opens():
    """It has bounds, ties, a seasonal spread and priors of its own, and was updated before it was saved."""
    fit, expected = dq.load(DATA / "version2_threshold.nc"), pd.read_csv(DATA / "version2_threshold.csv")
    assert fit.target == "threshold" and len(fit.events(3)) == 22
    later = fit.update([0.0, 9.0, 0.0]).one_step().groupby("quantile").tail(3)
    np.testing.assert_allclose(later[["mean", "sd"]], expected, rtol=1e-6, atol=1e-9)


def test_a_version_2_bank_still_opens():
    """It has zeros and a regressor, and was updated before it was saved."""
    fit, expected = dq.load(DATA / "version2_bank.nc"), pd.read_csv(DATA / "version2_bank.csv")
    np.testing.assert_allclose(fit.one_step().groupby("quantile").tail(3)[["mean", "sd"]], expected, atol=1e-9)
    assert fit.method == "bank" and is_finite(fit.update([0.0], {"wind": [3.0]}).forecast(1, {"wind": [4.0]}))


def test_foreign_and_truncated_files_are_refused(tmp_path):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "executed",)

    dq.fit(NILE, LEVEL).save(tmp_path / "whole.nc")
    whole = (tmp_path / "whole.nc").read_bytes()
    xr.Dataset({"a": ("x", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"a,b\n1,2\n",
        pickle.dumps(Payload()),
        (tmp_path / "other.nc").read_bytes(),
    ):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(dq.InputError, match=r"not a (saved )?fit"):
            dq.load(tmp_path / "bad.nc")
    assert not (tmp_path / "executed").exists()


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    import h5netcdf

    fit, path = dq.fit(NILE, LEVEL), tmp_path / "fit.nc"
    fit.save(path)
    before = path.read_bytes()

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(h5netcdf.File, "create_group", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.update([900]).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_functions_are_not_saved_and_unusual_priors_are_named(tmp_path):
    from dqlm_jax.model import description

    part = dq.Nonlinear(lambda s, x: 0.9 * s, lambda s, x: s[0], prior_mean=1, prior_cov=1, sd=0.1)
    described = description.describe(
        part + dq.Trend(sd=dist.Chi2(3.0)) + dq.Transfer("x", dist.TruncatedNormal(0.5, 0.2, low=0.0, high=1.0))
    )
    with pytest.raises(dq.InputError, match="holds no functions"):
        description.build(described)
    rebuilt = description.build(described, dq.Model((part,))).components
    assert rebuilt[0].evolve is part.evolve and rebuilt[1].sd.name == "Chi2" and rebuilt[2].decay.high == 1
