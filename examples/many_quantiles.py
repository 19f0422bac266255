"""99 quantiles in one batch, and the forecast distribution and sample paths that they give."""

from pathlib import Path

import numpy as np

import dqlm_jax as dq


def main(count=99, out=Path("out")):
    y = dq.datasets.seattle()["temp_max"]
    fit = dq.fit(y, quantiles=np.arange(1, count + 1) / (count + 1))
    above = 1 - fit.distribution(14).cdf(12.0)
    warm_spell = (fit.sample_paths(14) > 12).rolling(3).sum().eq(3).any().mean()
    print(f"The chance of a day over 12 °C is {above[0]:.0%} tomorrow and {above[-1]:.0%} in two weeks.")
    print(f"The chance of three in a row within those two weeks is {warm_spell:.0%}.")
    out.mkdir(parents=True, exist_ok=True)
    fit.plot("forecast", steps=14).savefig(out / "many_quantiles.png", dpi=150)
    return above


if __name__ == "__main__":
    main()
