"""Almeida's study of the coal-mine disasters: a Poisson DGLM against the DGLM via PPM, over a grid of discounts."""

from pathlib import Path

import pandas as pd

import dqlm_jax as dq


def main(discounts=(0.05, 0.2, 0.4, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95), out=Path("out")):
    y, rows = dq.datasets.coal(), []
    plain = dq.tune(y, dq.Trend(1), likelihood="poisson", grid={"discount": discounts})
    for discount, fit in zip(discounts, plain.fits.values(), strict=True):
        blocks = dq.changepoints(y, fit.model, likelihood="poisson", change_prob="uniform")
        mean = blocks.blocks @ blocks.blocks.index.to_numpy()
        rows.append(
            (discount, fit.log_evidence, blocks.log_evidence - fit.log_evidence, mean, blocks.probability.idxmax())
        )
    table = pd.DataFrame(
        rows, columns=["discount", "DGLM log evidence", "log Bayes factor", "blocks", "likeliest change"]
    )
    sparse = dq.changepoints(y, likelihood="poisson")
    print(table.round(2).to_string(index=False), sparse, sep="\n\n")
    out.mkdir(parents=True, exist_ok=True)
    sparse.plot().savefig(out / "coal_changepoints.png", dpi=150)
    return table


if __name__ == "__main__":
    main()
