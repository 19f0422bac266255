"""Running one problem's program for a batch, as `jax.vmap` does, but so that a slow problem holds up no other.

A function is traced for one problem and its program replayed for many, so there is one source for both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array

# Newer releases bring all of Pallas with this module, which a process that finds its kernels stored can do without.
if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

_STRAGGLING, _GRACE = 2, 2
"""Once at most one problem in so many is still iterating, the batch waits until that many times the iterations so far.
By then the wait has cost about as much as starting those again."""
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "remat2": "jaxpr"}
_ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "clamp", "convert_element_type", "div", "eq", "exp", "expm1", "ge", "gt"}
    | {"integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not"}
    | {"or", "pow", "rem", "rsqrt", "select_n", "sign", "sqrt", "square", "sub", "tanh", "xor"}
)


class Value(NamedTuple):
    array: Array
    own: bool
    """Whether it has an axis of problems. Otherwise they all share it."""


Values = Sequence[Value]


def arrays_of(values: Values) -> list[Array]:
    return [value.array for value in values]


def flags_of(values: Values) -> list[bool]:
    return [value.own for value in values]


def _tagged(arrays: Sequence[Array], flags: Sequence[bool]) -> list[Value]:
    return [Value(*pair) for pair in zip(arrays, flags, strict=True)]


def bound(eqn: JaxprEqn, arrays: Sequence[Array], **changed: object) -> list[Array]:
    found = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params | changed))
    return list(found) if eqn.primitive.multiple_results else [found]


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    assert isinstance(atom.aval, jax.core.ShapedArray)
    return tuple(atom.aval.shape)


def _reached(program: ClosedJaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which outputs can depend on the flagged inputs."""
    from jax.extend.core import Var

    reached = {var for var, flag in zip(program.jaxpr.invars, flags, strict=True) if flag}

    def among(atoms: Sequence[Var | Literal]) -> list[bool]:
        return [isinstance(atom, Var) and atom in reached for atom in atoms]

    for eqn in program.jaxpr.eqns:
        if any(among(eqn.invars)):
            reached.update(eqn.outvars)
    return among(program.jaxpr.outvars)


def _carried(body: ClosedJaxpr, before: Values, carry: Values, after: Values = ()) -> list[bool]:
    """Which parts of a loop's carry come to differ between the problems."""
    flags, previous = flags_of(carry), None
    while flags != previous:
        reached = _reached(body, [*flags_of(before), *flags, *flags_of(after)])
        flags, previous = [old or new for old, new in zip(flags, reached, strict=False)], flags
    return flags


class _Iteration(NamedTuple):
    state: list[Array]
    results: list[Array]
    active: Array
    done: Array
    busy: Array
    """The iterations in which more than a few problems took part."""


class Replay:
    """Each rule takes an equation of which some input has the batch, and gives outputs that all have it."""

    axis: ClassVar[int] = 0

    def __init__(self, wanted: Array) -> None:
        self.wanted, self.width = wanted, len(wanted)
        self.finished = wanted
        """Those that the outermost loops have not given up on."""

    def widened(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the batch, and spread over `shape` if that is given."""
        first, full = self.axis == 0, jnp.shape(value.array)
        own = full if not value.own else full[1:] if first else full[:-1]
        shape = own if shape is None else shape
        if value.own and own == shape:
            return value.array
        axes = sorted([*range(first, first + len(own)), *[0 if first else len(shape)] * value.own])
        return lax.broadcast_in_dim(value.array, (self.width, *shape) if first else (*shape, self.width), axes)

    def _conformed(self, values: Values, flags: Sequence[bool]) -> list[Array]:
        return [self.widened(value) if flag else value.array for value, flag in zip(values, flags, strict=True)]

    def _chosen(self, problems: Array, chosen: Sequence[Array], other: Sequence[Array]) -> list[Array]:
        masks = (lax.broadcast_in_dim(problems, x.shape, (self.axis % x.ndim,)) for x in chosen)
        return [lax.select(*each) for each in zip(masks, chosen, other, strict=True)]

    def run(self, program: ClosedJaxpr, inputs: Values, outermost: bool = False) -> list[Value]:
        from jax.extend.core import ClosedJaxpr, Literal

        known = dict(zip(program.jaxpr.invars, inputs, strict=True))
        known |= {var: Value(each, False) for var, each in zip(program.jaxpr.constvars, program.consts, strict=True)}

        def read(atoms: Sequence[Var | Literal]) -> list[Value]:
            return [Value(atom.val, False) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for eqn in program.jaxpr.eqns:
            values, name = read(eqn.invars), eqn.primitive.name
            if not (own := any(flags_of(values))):
                found = bound(eqn, arrays_of(values))
            elif name in _CALLS:
                called = eqn.params[_CALLS[name]]
                called = called if isinstance(called, ClosedJaxpr) else ClosedJaxpr(called, ())
                found = [self.widened(value) for value in self.run(called, values, outermost)]
            elif name in _ELEMENTWISE:
                found = bound(eqn, [self.widened(value, shape_of(eqn.outvars[0])) for value in values])
            elif name == "while":
                found = self._loop(eqn, values, outermost)
            else:
                found = {"scan": self.scan, "cond": self._branch}.get(name, self.other)(eqn, values)
            known |= {var: Value(array, own) for var, array in zip(eqn.outvars, found, strict=True)}
        return read(program.jaxpr.outvars)

    def other(self, eqn: JaxprEqn, values: Values) -> list[Array]:
        """Reading or writing at an index that all share stays a slice, which `jax.vmap` may make a gather."""
        count = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(eqn.primitive.name, len(values))
        if count < len(values) and not any(flags_of(values[count:])):
            starts, sizes = arrays_of(values[count:]), list(shape_of(eqn.outvars[0]))
            starts.insert(at := len(starts) * -self.axis, lax.full_like(starts[0], 0))
            sizes.insert(at, self.width)
            changed = {"slice_sizes": tuple(sizes)} if count == 1 else {}
            return bound(eqn, [*map(self.widened, values[:count]), *starts], **changed)
        axes = [self.axis if flag else None for flag in flags_of(values)]
        return jax.vmap(lambda *arrays: bound(eqn, arrays), axes, self.axis)(*arrays_of(values))

    def scan(self, eqn: JaxprEqn, values: Values) -> list[Array]:
        body, options = eqn.params["jaxpr"], {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        # Releases of JAX count the three kinds of input in different ways. Only the scanned ones gain an axis.
        carried = sum(shape_of(a) == shape_of(b) for a, b in zip(eqn.outvars, body.jaxpr.outvars, strict=True))
        stop = sum(shape_of(a) == shape_of(b) for a, b in zip(eqn.invars, body.jaxpr.invars, strict=True))
        constants, carry, rows = values[: stop - carried], values[stop - carried : stop], values[stop:]
        flags = _carried(body, constants, carry, rows)

        def step(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            found = self.run(body, [*constants, *_tagged(state, flags), *_tagged(row, flags_of(rows))])
            return self._conformed(found[:carried], flags), [self.widened(value) for value in found[carried:]]

        def turned(x: Array) -> Array:
            return jnp.swapaxes(x, 0, 1) if self.axis == 0 else x

        inputs = [turned(x) if own else x for x, own in rows]
        last, stacked = lax.scan(step, self._conformed(carry, flags), inputs, **options)
        return [*map(self.widened, _tagged(last, flags)), *map(turned, stacked)]

    def _branch(self, eqn: JaxprEqn, values: Values) -> list[Array]:
        """Only the branches that some problem takes are run."""
        index, branches = values[0], eqn.params["branches"]

        def taken(branch: ClosedJaxpr) -> Callable[[], list[Array]]:
            return lambda: [self.widened(value) for value in self.run(branch, values[1:])]

        if not index.own:
            return list(lax.switch(index.array, [taken(branch) for branch in branches]))
        found = [self.widened(Value(jnp.zeros(aval.shape, aval.dtype), False)) for aval in branches[0].out_avals]
        for number, branch in enumerate(branches):
            own = index.array == number
            found = self._chosen(own, lax.cond(own.any(), taken(branch), found.copy), found)
        return found

    def _loop(self, eqn: JaxprEqn, values: Values, outermost: bool) -> list[Array]:
        """A problem that has finished runs on beside the others, and its result is the carry that it had then.

        Holding its carry still instead would give each problem its own counter, and turn every index into a gather.
        """
        test, body, tested = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
        stop = tested + eqn.params["body_nconsts"]
        flags = _carried(body, values[tested:stop], values[stop:])

        def goes_on(state: list[Array]) -> Array:
            return self.run(test, [*values[:tested], *_tagged(state, flags)])[0].array

        def step(state: list[Array]) -> list[Array]:
            return self._conformed(self.run(body, [*values[tested:stop], *_tagged(state, flags)]), flags)

        def each(state: list[Array]) -> list[Array]:
            return [self.widened(value) for value in _tagged(state, flags)]

        start = self._conformed(values[stop:], flags)
        if not _reached(test, [*flags_of(values[:tested]), *flags])[0]:
            return each(lax.while_loop(goes_on, step, start))
        active, zero = goes_on(start) & self.finished, jnp.zeros((), jnp.int32)
        few = active.sum() // _STRAGGLING if outermost else 0

        def advance(now: _Iteration) -> _Iteration:
            state, busy = step(now.state), jnp.where(now.active.sum() > few, now.done + 1, now.busy)
            results = self._chosen(now.active, each(state), now.results)
            return _Iteration(state, results, now.active & goes_on(state), now.done + 1, busy)

        def is_worth_it(now: _Iteration) -> Array:
            return (now.active.sum() > few) | (now.active.any() & (now.done < _GRACE * now.busy))

        last = lax.while_loop(is_worth_it, advance, _Iteration(start, each(start), active, zero, zero))
        if outermost:
            self.finished = self.finished & ~last.active
        return last.results

    def results(self, function: Callable[..., Sequence[Array]], inputs: Values) -> list[Array]:
        """`function` of each problem's inputs, and then which of the wanted problems were finished."""
        one = [jax.ShapeDtypeStruct(x.shape[own:], x.dtype) for x, own in inputs]
        found = self.run(jax.make_jaxpr(function)(*one), inputs, True)
        return [*map(self.widened, found), self.finished]
