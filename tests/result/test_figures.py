import numpy as np
import pytest
from matplotlib.figure import Figure

import dqlm_jax as dq

NILE = dq.datasets.nile()


@pytest.mark.parametrize(("model", "lines", "panels"), [(None, 1, 3), (dq.Trend(1, sd=30), 3, 4)])
def test_figures_show_only_what_a_method_has(model, lines, panels):
    """The bank's quantiles share their components, and it does not iterate."""
    fit = dq.fit(NILE, model, target="forecast")
    parts = fit.plot("components", figure=Figure()).axes
    assert (len(parts[0].lines), len(parts[-1].lines)) == (lines, 3)
    assert [text.get_text() for text in parts[0].get_legend().texts] == [f"{p} quantile" for p in (0.1, 0.5, 0.9)]
    assert sum(axes.get_visible() for axes in fit.plot("diagnostics", figure=Figure()).axes) == panels


def test_quantiles_that_share_their_seasons_each_list_them():
    table = dq.fit(dq.datasets.ukgas()).harmonics().set_index("quantile")
    assert list(table.index.unique()) == [0.1, 0.5, 0.9]
    assert table.loc[[0.1]].to_numpy().tolist() == table.loc[[0.9]].to_numpy().tolist()


def test_near_quantiles_have_colours_far_apart():
    first, second = dq.fit(NILE, quantiles=[0.05, 0.1]).plot(figure=Figure()).axes[0].lines
    assert np.abs(np.subtract(first.get_color(), second.get_color())).max() > 0.5
