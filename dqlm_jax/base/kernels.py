"""Compiling a function for one shape of problem, alone or in a batch, and finding it again."""

from __future__ import annotations

import functools
import pickle
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from dqlm_jax.base import kernel_store
from dqlm_jax.base.arrays import Array
from dqlm_jax.base.collector import collecting_seldom
from dqlm_jax.base.lanes import Lanes
from dqlm_jax.base.replay import Replay, Value
from dqlm_jax.base.software import JAX_SETTINGS
from dqlm_jax.base.trees import holds_prior, stable_order, stable_outline
from dqlm_jax.base.xla import Options, compiler_options

_IN_MEMORY = 64
"""Kernels. Each takes some megabytes, and one that has been dropped comes back quickly from the store."""
_TRACING = threading.RLock()
"""Tracing holds the interpreter. Taken in turn, the first kernel compiles on one core while the next is traced."""


class Signature(NamedTuple):
    """Of one problem's arguments."""

    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]


class Batch(NamedTuple):
    """Its kernel takes each leaf that is not `shared` with a first axis of problems, then which of them are wanted.

    It gives each result with that axis, then which are finished.
    """

    width: int
    shared: tuple[bool, ...]
    lanes: bool


class Recipe(NamedTuple):
    """All that a kernel depends on."""

    function: Callable[..., object]
    settings: tuple[tuple[str, Hashable], ...]
    signature: Signature
    batch: Batch | None
    dtype: str
    device: jax.Device

    @property
    def name(self) -> str:
        return re.sub(r"\W", "", self.function.__name__, flags=re.ASCII) or "kernel"

    def example(self) -> object:
        return jax.tree.unflatten(self.signature.structure, [jax.ShapeDtypeStruct(*x) for x in self.signature.leaves])

    def description(self, order: Sequence[int]) -> object:
        """The same in every process."""
        batch = self.batch and (self.batch.width, self.batch.lanes, [self.batch.shared[i] for i in order])
        device = self.device.platform, self.device.id, self.device.device_kind, self.device.client.platform_version
        settings = [str(jax.config.values.get(name)) for name in JAX_SETTINGS]
        return self.function, self.settings, stable_outline(self.example()), batch, self.dtype, device, settings


class Program:
    """A recipe's function over lists of arrays, which are in `order`. Tracing it finds the structure of its result."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.order = recipe, stable_order(recipe.example())
        self.result: object = None

    def _one(self, *leaves: Array) -> list[Array]:
        arguments = jax.tree.unflatten(self.recipe.signature.structure, [leaves[i] for i in np.argsort(self.order)])
        # An accelerator would otherwise round the factors of a product to a few digits.
        with jax.default_matmul_precision("highest"):
            found = self.recipe.function(*arguments, **dict(self.recipe.settings))
        self.result = jax.tree.map(lambda _: 0, found)
        return jax.tree.leaves(found)

    def _many(self, batch: Batch, *arrays: Array) -> list[Array]:
        *leaves, wanted = arrays
        inputs = [Value(x, not batch.shared[i]) for x, i in zip(leaves, self.order, strict=True)]
        return (Lanes if batch.lanes else Replay)(wanted).results(self._one, inputs)

    def jitted(self) -> jax.stages.Wrapped:
        def call(*arrays: Array) -> list[Array]:
            return self._one(*arrays) if self.recipe.batch is None else self._many(self.recipe.batch, *arrays)

        call.__name__ = self.recipe.name
        return jax.jit(call)

    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        leaves, batch = self.recipe.signature.leaves, self.recipe.batch
        if batch is None:
            return [jax.ShapeDtypeStruct(*leaves[i]) for i in self.order]
        shapes = [((batch.width,) * (not batch.shared[i]) + leaves[i][0], leaves[i][1]) for i in self.order]
        return [jax.ShapeDtypeStruct(*each) for each in (*shapes, ((batch.width,), np.dtype(bool)))]


class Kernel(NamedTuple):
    compiled: jax.stages.Compiled
    order: list[int]
    result: PyTreeDef
    bytes: int
    """What one call needs on its device."""
    calls_lapack: bool

    def __call__(self, leaves: Sequence[Array], *more: Array) -> list[jax.Array]:
        return list(self.compiled(*[leaves[i] for i in self.order], *more))


def _compiled(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Without any option that this release of XLA does not know."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if (known := {name: value for name, value in options.items() if name not in str(error)}) == options:
            raise
        return _compiled(lowered, known)


@collecting_seldom()
def build(program: Program) -> Kernel:
    with _TRACING:
        lowered = program.jitted().lower(*program.inputs())
    compiled = _compiled(lowered, compiler_options(program.recipe.device.platform, program.recipe.function))
    use = compiled.memory_analysis()
    size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes if use else 0
    return Kernel(compiled, program.order, jax.tree.structure(program.result), size, "@lapack" in lowered.as_text())


_FROM_JAX = threading.local()
"""Whether JAX's own cache, if the user has set one, gave this thread's kernel. XLA would save that without its code."""


def _note(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _FROM_JAX.hit = True


jax.monitoring.register_event_listener(_note)


@functools.cache
def _link_lapack() -> None:
    """JAX finds all of LAPACK's routines when it first lowers one. Until then, a kernel that calls any would crash."""
    with _TRACING:
        jax.jit(jax.lax.linalg.eigh).trace(np.eye(2, dtype="float32")).lower(lowering_platforms=("cpu",))


def _loaded(entry: Path, program: Program) -> Kernel | None:
    if (content := kernel_store.read(entry)) is not None:
        with suppress(Exception):
            ((code, *trees), result, size, calls_lapack), device = pickle.loads(content), program.recipe.device
            if calls_lapack:
                _link_lapack()
            compiled = serialize_executable.deserialize_and_load(code, trees[0], trees[1], device.client, [device])
            return Kernel(compiled, program.order, result, size, calls_lapack)
    return None


def _kept(recipe: Recipe) -> Kernel:
    program = Program(recipe)
    if (entry := kernel_store.entry_for(recipe.name, recipe.description(program.order))) is None:
        return build(program)
    if kernel := _loaded(entry, program):
        return kernel
    with kernel_store.turn_at(entry):
        if kernel := _loaded(entry, program):
            return kernel
        _FROM_JAX.hit = False
        kernel = build(program)
        # Another process would take a prior's leaves in another order.
        if not (_FROM_JAX.hit or holds_prior(program.result)):
            with suppress(Exception):
                parts = serialize_executable.serialize(kernel.compiled)
                kernel_store.write(entry, pickle.dumps((parts, kernel.result, kernel.bytes, kernel.calls_lapack)))
    return kernel


class _Slot:
    """Threads that ask for a kernel at once wait for the same compilation."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kernel: Kernel | None = None


_LOOKUP = threading.Lock()


@functools.lru_cache(maxsize=_IN_MEMORY)
def _slot(recipe: Recipe) -> _Slot:
    return _Slot()


def kernel_for(recipe: Recipe) -> Kernel:
    """Call it with the recipe's precision and device as JAX's own."""
    with _LOOKUP:
        slot = _slot(recipe)
    with slot.lock:
        if slot.kernel is None:
            slot.kernel = _kept(recipe)
        return slot.kernel
