import numpy as np
import pytest
from cases import COAL, NILE

import dqlm_jax as dq


def test_coal_is_best_discounted_at_four_fifths():
    search = dq.tune(COAL, dq.Trend(1), likelihood="poisson", grid={"discount": np.arange(5, 100, 5) / 100})
    table = dq.compare(search)
    assert table.loc[table["probability"].idxmax(), "model"] in ("discount=0.8", "discount=0.85")
    assert table["probability"].sum() == pytest.approx(1) and table["bayes_factor"].max() == 1
    assert search.fit.log_evidence == table["log_evidence"].max()


@pytest.mark.parametrize("score", ["check_loss", "evidence", "kl"])
def test_grids_are_scored_in_one_batch(score):
    result = dq.tune(NILE, dq.Trend(1), quantiles=[0.25, 0.5], grid={"discount": [0.5, 0.8, 0.99]}, score=score)
    assert len(result.table) == 6 and result.table["best"].sum() == 2
    single = dq.fit(NILE, dq.Trend(1, discount=0.8), quantiles=[0.25, 0.5])
    expected = {
        "check_loss": lambda: dq.compare(single)["one_step_check_loss"],
        "evidence": lambda: single.log_evidence,
        "kl": lambda: single.criteria()["kl"],
    }
    np.testing.assert_allclose(result.table.query("discount == 0.8").iloc[:, -2], expected[score](), rtol=0.02)
