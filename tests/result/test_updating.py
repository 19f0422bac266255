import numpy as np
import pytest
from cases import REMEMBERING, Y, assert_same, grid

import dqlm_jax as dq


def test_updating_in_pieces_equals_updating_at_once():
    y = REMEMBERING[:500].mask(np.arange(500) // 3 == 150)
    fit = dq.fit(y[:400], quantiles=[0.1, 0.9])
    whole, pieces = fit.update(y[400:]), fit.update(y[400:451]).update(y[:470]).update(y[470:].tolist())
    for table in ("one_step", "smoothed"):
        assert_same(getattr(whole, table)(), getattr(pieces, table)())
    assert_same(whole.forecast(9), pieces.forecast(9))
    assert_same(whole.hyperparameters(), fit.hyperparameters())
    np.testing.assert_allclose(grid(whole.one_step())[:, 400], fit.forecast(1)["mean"])
    later = fit.update(y[400:].mask(y.index[400:] == 480, 9.0))
    np.testing.assert_array_equal(grid(later.one_step())[:, :481], grid(whole.one_step())[:, :481])
    with pytest.raises(dq.InputError, match="change the past at 399"):
        fit.update(y[399:] + 1)


def test_an_updated_filter_is_the_filter_on_all_the_data():
    model, options = dq.Trend(1, discount=0.9, prior_mean=10, prior_cov=9), {"scale": 0.5, "method": "filter"}
    y = Y.drop(Y.index[[78, 79, 80, 81]])
    updated, whole = dq.fit(y[:"2020-03-18"], model, **options).update(y["2020-03-19":]), dq.fit(y, model, **options)
    assert_same(updated.smoothed(), whole.smoothed())
    assert_same(updated.forecast(4), whole.forecast(4))
    np.testing.assert_allclose(updated.log_evidence, whole.log_evidence)


def test_an_update_filters_only_the_new_rows(monkeypatch):
    from dqlm_jax.base.devices import Placement

    fit, lengths, original = dq.fit(REMEMBERING, dq.Trend(1) + dq.Memory(), quantiles=0.9), [], Placement._outputs

    def outputs(self, call):
        lengths.append(max(max(leaf.shape, default=0) for leaf in call.members[0].leaves))
        return original(self, call)

    monkeypatch.setattr(Placement, "_outputs", outputs)
    fit.update([0.5]).forecast(1)
    assert lengths == [128, 128]
