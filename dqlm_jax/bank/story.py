"""What the bank found, in a few lines."""

from __future__ import annotations

import numpy as np

from dqlm_jax.bank.errors import SIGN_TERMS
from dqlm_jax.bank.futures import member_weights
from dqlm_jax.bank.leader import Leader
from dqlm_jax.bank.members import EFFECT
from dqlm_jax.bank.plan import SCALE_NAMES
from dqlm_jax.bank.run import Outcome

_LEAD = 4
"""The horizon whose weights are described."""
_STILL, _QUICK = 0.01, 0.3
"""A level's share of one step's noise, under which it hardly moves and over which it follows each value."""
_CLEAR = 0.1
"""A coefficient of the errors' size that is worth telling of."""
_SIDES = slice(SIGN_TERMS.stop - 2, SIGN_TERMS.stop)
"""Those of the signed means."""


def _level(leader: Leader) -> str:
    share = leader.setting("level") / (1 + leader.setting("level") + leader.setting("memory"))
    pace = "a steady level" if share < _STILL else "a slow level" if share < _QUICK else "a level that moves quickly"
    if not leader.sloped:
        return pace
    kind = "fading" if leader.setting("damping") < 1 else "changing" if leader.setting("turn") else "steady"
    return f"{pace} with a {kind} slope"


def story(leader: Leader, outcome: Outcome) -> list[str]:
    plan, laws, run = leader.plan, outcome.laws[0], outcome.run
    scale = int(laws.weights[-1].argmax())
    weights = member_weights(plan, run.sizes.end, scale, _LEAD)
    found = [_level(leader)]
    for role, shown in zip(plan.roles, plan.shown, strict=True):
        if shown and role.name != EFFECT:
            found.append(
                f"a {'changing' if leader.setting(f'{role.name}_pace') else 'fixed'} season of {role.cycle:g} steps"
            )
    found += ["short memory"] * bool(leader.lags)
    lines = [f"Found: {'; '.join(found)}"]
    scales = ", ".join(f"{name} {share:.0%}" for name, share in zip(SCALE_NAMES, laws.weights[-1], strict=False))
    lines.append(f"Averaged over about {1 / (weights @ weights):.0f} of {len(weights)} candidates; the series {scales}")
    if run.occurrence is not None and laws.floored[-1]:
        lines.append(f"The chance of {plan.scales.floor:g} is forecast apart, lately {laws.at_floor[-1]:.0%}")
    if abs(side := float(np.sum(run.lessons.size.m[0, scale, _SIDES]))) > 2 * _CLEAR:
        lines.append(f"Errors are larger after {'rises' if side > 0 else 'falls'}")
    return lines
