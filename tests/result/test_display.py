"""What a notebook shows of a result."""

from html.parser import HTMLParser

import numpy as np
import pytest
from cases import LEVEL, NILE, WALK, WIDE

import dqlm_jax as dq

NAME = "<script>flow</script> & $"
Y = NILE.rename(NAME)
RESULTS = {
    "fit": lambda: dq.fit(Y, LEVEL),
    "updated": lambda: dq.fit(Y[:90], LEVEL).update(Y[90:]),
    "tuning": lambda: dq.tune(Y, dq.Trend(1), likelihood="normal", grid={"discount": [0.8, 0.9]}),
    "backtest": lambda: dq.backtest(Y, LEVEL, windows=(10,)),
    "panel": lambda: dq.fit_panel(Y.to_frame(), LEVEL),
    "joint": lambda: dq.fit_hierarchy(WIDE, WALK, likelihood="normal"),
    "changes": lambda: dq.changepoints(Y),
}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.words, self.tags, self.open = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.words += data.split()


@pytest.mark.parametrize("kind", RESULTS)
def test_a_notebook_shows_what_a_terminal_does(kind):
    result = RESULTS[kind]()
    page = Page(result._repr_html_())
    assert page.words == [word for word in repr(result).split() if word != "NaN"]
    assert not page.open and "script" not in page.tags
    assert ("table" in page.tags) == (kind in ("fit", "tuning", "backtest", "joint"))


def test_a_notebook_shows_the_doubts():
    with pytest.warns(dq.FitWarning):
        fit = dq.fit(NILE, LEVEL, quantiles=np.arange(1, 20) / 20, scale=25, max_iterations=1)
    assert fit._repr_html_().count("Warning:") == len(fit.warnings) > 0
