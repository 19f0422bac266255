"""One-day value at risk with a backtest, on simulated GARCH returns or on a file of your own.

python examples/value_at_risk.py [returns.csv COLUMN]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dqlm_jax as dq


def simulated_returns(days):
    variance, returns = 1.0, []
    for shock in np.random.default_rng(0).standard_t(6, days) / 1.5**0.5:
        returns.append(variance**0.5 * shock)
        variance = 0.02 + 0.1 * returns[-1] ** 2 + 0.88 * variance
    return pd.Series(returns, pd.bdate_range("2010-01-04", periods=days), name="return")


def main(returns=None, days=3000, out=Path("out")):
    result = dq.backtest(simulated_returns(days) if returns is None else returns, quantiles=[0.01, 0.05])
    print(result.fit.model, result, sep="\n")
    out.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(out / "value_at_risk.png", dpi=150)
    return result.scores


if __name__ == "__main__":
    main(dq.read_table(sys.argv[1])[sys.argv[2]] if sys.argv[1:] else None)
