"""Change points: how time grows with the length, and how far pruning moves the probabilities."""

import numpy as np
from common import best

import dqlm_jax as dq

SHORT, LONG = 5_000, 50_000
LINKED = dq.Trend(1, sd=2)


def _levels(steps, block):
    """With a change after every `block` steps."""
    return np.repeat(np.random.default_rng(1).normal(0, 2, -(-steps // block)), block)[:steps]


def _normal(steps, block):
    return np.random.default_rng(0).normal(_levels(steps, block))


def _counts(steps, block):
    return np.random.default_rng(0).poisson(np.exp(2 + _levels(steps, block) / 2))


def _growth(name, draw, **options):
    for kind, block in (("no change", LONG), ("a change every 100 steps", 100)):
        seconds = []
        for steps in (SHORT, LONG):
            y = draw(steps, block)
            result = dq.changepoints(y, **options)  # which compiles
            seconds.append(best(lambda y=y: dq.changepoints(y, **options), 1))
        yield f"{name}, {kind}: 50,000 steps", seconds[1], "s"
        yield "  over the time for 5,000", seconds[1] / seconds[0], ""
        yield "  dropped", result.dropped, ""
    yield "  one_step()", best(result.one_step, 1), "s"


def independent_blocks():
    yield from _growth("Levels", _normal)
    yield from _growth("Slopes", _normal, model=dq.Trend(2), scale=1)


def linked_blocks():
    yield from _growth("Linked levels", _normal, model=LINKED, scale=1)


def blocks_by_quadrature():
    yield from _growth("Poisson rates", _counts, likelihood="poisson")


def pruning_error():
    """On 2,000 steps. Linked blocks have no exact answer, so theirs is from 2,048 candidates."""
    shapes = {
        "no change": np.zeros(2000),
        "faint changes": np.repeat([0, 0.25, 0, 0.3], 500),
        "100 changes": _levels(2000, 20),
    }
    for name, model, reference, seeds in (("Independent", None, "all", 5), ("Linked", LINKED, 2048, 1)):
        for kind, level in shapes.items():
            gaps = []
            for seed in range(seeds):
                y = np.random.default_rng(seed).normal(level)
                pruned, whole = (dq.changepoints(y, model, scale=1, candidates=kept) for kept in (None, reference))
                gaps.append((pruned.probability - whole.probability).abs().max())
            yield f"{name}, {kind}: the largest error", max(gaps), ""


CASES = (independent_blocks, linked_blocks, blocks_by_quadrature, pruning_error)
