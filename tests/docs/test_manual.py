"""Run the manual's code, and every example and config, at a small size."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tutorials
from cases import quick_few, warns_if

import dqlm_jax as dq
from dqlm_jax.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text() and page not in tutorials.PAGES
]


pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual_runs(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert names["dq"] is dq


@pytest.fixture
def transport(tmp_path):
    """A short simulated file with the IVT file's columns."""
    days, rng = pd.date_range("1981-06-01", "2012-06-01")[::25], np.random.default_rng(0)
    frame = pd.DataFrame(
        {"ivt": rng.gamma(2, 50, len(days)), "eli": np.sin(np.arange(len(days)) / 20)}, days.rename("date")
    )
    frame.to_csv(tmp_path / "transport.csv")
    return tmp_path / "transport.csv"


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_configs_run(config, transport):
    more = (
        ["--data", str(transport)]
        if "ivt" in config.stem
        else ["--set", "draws=100", "--set", "warmup=50", "--set", "thin=1"]
    )
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(config), *more])
    table, y = pd.read_csv(f"out/{config.stem}/smoothed.csv"), dq.load(f"out/{config.stem}/fit.nc").y
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"])).all()
    for quantile, own in table.groupby("quantile"):
        # A path may pass through many of the values, and those count on neither side.
        # Under the exAL, ISVB is known to cover too little, and says so.
        slack = 0.1 if "ivt" in config.stem else 0
        assert (y.to_numpy() < own["lower"]).sum() / y.count() < quantile
        assert (y.to_numpy() > own["upper"]).sum() / y.count() < 1 - quantile + slack


def test_the_nile_table_is_reproduced():
    import nile

    gaps, breaks = nile.main(draws=5000)
    assert gaps.size == 36 and np.abs(gaps).max() < 20
    assert breaks.query("time == 1899")["flagged"].all()
    assert breaks.loc[breaks.query("quantile == 0.5")["mean"].idxmax(), "time"] == 1899


EXAMPLES = {
    "atmospheric_rivers": lambda m, path: all(
        abs(fit.summary()["coverage"][0] - 0.85) < 0.1 for fit in m.main(path).values()
    ),
    "barata_simulation": lambda m, _: m.main(100, 20, [0.85], ["exDQLM, ISVB"], [m.exal_trend])["MCL"].idxmin() == 1,
    "coal_changepoints": lambda m, _: m.main([0.4, 0.85])["log Bayes factor"].gt(0).tolist() == [True, False],
    "goncalves_studies": lambda m, _: m.main(40, 1)[0]["mean error"].max() < 20,
    "grid_threshold": lambda m, _: abs(m.main(3, 500) - 0.15) < 0.02,
    "heatwaves": lambda m, _: all(len(found) > 2 and found["duration"].min() >= 5 for found in m.main().values()),
    "load_forecast": lambda m, _: (scores := m.main(14))["with both"]["loss"] < 0.9 * scores.iloc[0, 0],
    "many_quantiles": lambda m, _: m.main(9)[0] < 0.2,
    "network_through_filter": lambda m, _: (found := m.main(64, 150))[0] < 0.4 and abs(found[1] - 0.9) < 0.02,
    "numpyro_pooling": lambda m, _: np.abs(np.log(m.main(2, 60))).max() < 1,
    "numpyro_varying_scale": lambda m, _: abs(m.main(1500) - 0.6) < 0.25,
    "pooled_thresholds": lambda m, _: (errors := m.main(2))[1:].max() < errors["apart"],
    "stochastic_volatility": lambda m, _: m.main(400, 10_000) > 0.75,
    "tune_by_gradient": lambda m, _: abs(m.main() - 0.7) < 0.05,
    "value_at_risk": lambda m, _: m.main().groupby("model")["check_loss"].sum().idxmin() == "dqlm",
}
DOUBTS = {"atmospheric_rivers": "coverage is off", "goncalves_studies": "have not converged"}
"""Expected at these sizes."""
SCRIPTS = sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"nile"})


@pytest.mark.parametrize(
    "name", quick_few(SCRIPTS, *set(SCRIPTS) - {"goncalves_studies", "load_forecast", "pooled_thresholds"})
)
def test_examples_run_and_show_what_they_claim(name, transport):
    with warns_if(name in DOUBTS, DOUBTS.get(name)):
        assert EXAMPLES[name](__import__(name), transport)
