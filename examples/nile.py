"""Table 1 of Gonçalves et al.: three quantiles of the Nile around 1899, under normal and Student-t evolution."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import dqlm_jax as dq

# Rows are 1896 to 1901, and columns the quantiles 0.25, 0.5 and 0.75.
PUBLISHED = {
    2.5: [[1064.01, 1134.51, 1219.03], [1004.97, 1083.83, 1147.69], [959.51, 1047.47, 1117.77],
          [792.07, 890.29, 972.25], [784.17, 871.67, 938.27], [771.33, 863.93, 926.85]],
    None: [[1046.11, 1124.00, 1216.96], [984.23, 1064.32, 1137.24], [922.98, 1016.65, 1093.48],
           [836.57, 943.65, 999.19], [814.69, 903.88, 949.23], [794.25, 882.78, 930.59]],
}  # fmt: skip


def main(draws=10_000, out=Path("out")):
    figure, gaps = plt.figure(figsize=(10, 7), layout="constrained"), []
    for (tail_df, published), panel in zip(PUBLISHED.items(), figure.subfigures(2), strict=True):
        level = dq.Trend(1, sd=dist.HalfCauchy(25.0), tail_df=tail_df, prior_mean=0, prior_cov=1e5)
        fit = dq.fit(dq.datasets.nile(), level, quantiles=[0.25, 0.5, 0.75], method="gibbs", draws=draws)
        table = fit.smoothed().pivot(index="time", columns="quantile", values="mean").loc[1896:1901]
        gaps.append(table.to_numpy() - published)
        name = "Student-t evolution" if tail_df else "Normal evolution"
        print(name, table.round(0), f"Largest gap to the paper: {np.abs(gaps[-1]).max():.1f}\n", sep="\n")
        fit.plot(figure=panel).suptitle(name)
        if tail_df:
            breaks = fit.breaks()
            print(breaks[breaks["flagged"]].round(2), end="\n\n")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "nile.png", dpi=150)
    return np.array(gaps), breaks


if __name__ == "__main__":
    main()
