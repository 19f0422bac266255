"""Where a batch of independent problems runs, and in which form. This is the only place that chooses."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.kernels import Batch, Kernel, Recipe, Signature, kernel_for
from dqlm_jax.base.lanes import WIDTH
from dqlm_jax.base.threads import all_cores, cores, in_background, in_threads

T = TypeVar("T")
Arguments = tuple[object, ...]

THREADS, LANES, VMAP = FORMS = ("threads", "lanes", "vmap")
_HOST_BYTES = 2**30
"""The most that one call of a batch may take on the CPU."""
_DEVICE_SHARE, _PROBE = 0.5, 8
"""An accelerator's batch may take this share of its free memory. One of that many shows what each problem needs."""


def find_devices(device: object) -> tuple[jax.Device, ...]:
    """Resolve `None` (all of the default platform), "cpu", "gpu:1", a JAX device or a list of them."""
    if isinstance(device, list | tuple):
        return tuple(found for item in device for found in find_devices(item))
    if isinstance(device, jax.Device):
        return (device,)
    platform, _, index = str(device or "").partition(":")
    try:
        found = jax.local_devices(backend=platform or None)
        return (found[int(index)],) if index else tuple(found)
    except (RuntimeError, IndexError, ValueError) as error:
        present = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
        raise InputError(
            f"JAX has no device {device!r} here; it has {present}. A GPU needs the extra dqlm-jax[cuda]."
        ) from error


def batch_bytes(device: jax.Device) -> float:
    """The memory that one call may take."""
    if not (use := device.memory_stats()) or "bytes_limit" not in use:
        return _HOST_BYTES
    return float(_DEVICE_SHARE * (use["bytes_limit"] - use.get("bytes_in_use", 0)))


class Gain(NamedTuple):
    """Full lanes run a kernel about so many times as fast as one call a problem, for models of up to so many states.

    The figures come from the case `lanes` of the benchmarks.
    """

    times: float
    states: int


ONE_PASS = Gain(2.8, 16)
"""That of a filter whose rule has special functions, which alone it works out one number at a time."""


class _Member(NamedTuple):
    """A problem, flattened."""

    position: int
    given: list[object]
    leaves: list[np.ndarray]


class _Call(NamedTuple):
    recipe: Recipe
    members: Sequence[_Member]


def _shared(members: Sequence[_Member]) -> tuple[bool, ...]:
    """An array is shared if it is one object. Equal values may be chance, and each pattern is a compilation.

    But counts and flags that are plain numbers are shared if equal, so that all keep one loop and one branch.
    """
    found = []
    for first, *others in zip(*(member.given for member in members), strict=True):
        if isinstance(first, int | np.integer | np.bool_):
            found.append(all(other == first for other in others))
        else:
            found.append(isinstance(first, np.ndarray) and all(other is first for other in others))
    return tuple(found)


def _states(signature: Signature) -> int:
    return max((shape[-1] for shape, _ in signature.leaves if len(shape) == 2 and shape[0] == shape[1]), default=0)


def _split(members: Sequence[_Member], width: int, parts: int) -> list[Sequence[_Member]]:
    """Evenly, into batches of at most `width`, and at least `parts` of them."""
    count = min(max(-(-len(members) // width), parts), len(members))
    return [members[len(members) * k // count : len(members) * (k + 1) // count] for k in range(count)]


@dataclass(frozen=True)
class Placement:
    """The devices, precision and form of batching for a computation.

    On a CPU each core takes calls from one queue. A call is one problem, or under `batch` many in the vector lanes.
    On an accelerator, problems of the same shapes run together under `vmap`, as many as its memory holds.
    """

    device: tuple[str, ...] | None = None
    dtype: str = "float64"
    batching: str | None = None

    @contextmanager
    def scope(self, device: jax.Device | None = None) -> Iterator[None]:
        """Set the precision and device for this thread, leaving JAX's global settings alone."""
        with jax.enable_x64(self.dtype == "float64"), jax.default_device(device or find_devices(self.device)[0]):
            yield

    def run(self, function: Callable[..., T], *arguments: object, **settings: Hashable) -> T:
        """Compile and call `function` once; the result is NumPy."""
        return self.map(function, [arguments], **settings)[0]

    def map(self, function: Callable[..., T], problems: Sequence[Arguments], **settings: Hashable) -> list[T]:
        """`[function(*problem, **settings) for problem in problems]`, compiled. Settings are constants."""
        return self._results(function, problems, settings, None)

    def batch(
        self, function: Callable[..., T], problems: Sequence[Arguments], gain: Gain, **settings: Hashable
    ) -> list[T]:
        """The same, for a function whose time goes to the core's small loops, and which so gains by lanes."""
        return self._results(function, problems, settings, gain)

    def prepare(
        self,
        function: Callable[..., object],
        problems: Sequence[Arguments],
        gain: Gain | None = None,
        **settings: Hashable,
    ) -> None:
        """Start compiling, on another core, what `map` or `batch` will soon need. An error is left for that call."""
        if all_cores() == 1:
            return
        alike, threads = self._alike(function, problems, settings), cores()

        def work() -> None:
            for recipe, members in alike.items():
                with suppress(Exception):
                    self._kernel(self._calls(recipe, members, gain, threads)[0].recipe)

        in_background(work)

    def _alike(
        self, function: Callable[..., object], problems: Sequence[Arguments], settings: dict[str, Hashable]
    ) -> dict[Recipe, list[_Member]]:
        found: dict[Signature, list[_Member]] = {}
        for position, problem in enumerate(problems):
            given, structure = jax.tree.flatten(problem)
            leaves = [x.astype(self.dtype, copy=False) if x.dtype.kind == "f" else x for x in map(np.asarray, given)]
            signature = Signature(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))
            found.setdefault(signature, []).append(_Member(position, given, leaves))
        device, fixed = find_devices(self.device)[0], tuple(sorted(settings.items()))
        return {Recipe(function, fixed, each, None, self.dtype, device): own for each, own in found.items()}

    def _kernel(self, recipe: Recipe) -> Kernel:
        with self.scope(recipe.device):
            return kernel_for(recipe)

    def _form(self, recipe: Recipe, count: int, gain: Gain | None, threads: int) -> str:
        if self.batching == VMAP or (self.batching is None and recipe.device.platform != "cpu"):
            return VMAP
        if gain is None or self.batching is not None:
            return LANES if gain and self.batching == LANES else THREADS
        alone, together = math.ceil(count / threads), math.ceil(count / threads / WIDTH) * WIDTH / gain.times
        return LANES if together < alone and _states(recipe.signature) <= gain.states else THREADS

    def _calls(self, recipe: Recipe, members: Sequence[_Member], gain: Gain | None, threads: int) -> list[_Call]:
        devices, form = find_devices(self.device), self._form(recipe, len(members), gain, threads)

        def of_width(width: int) -> Recipe:
            return recipe._replace(batch=Batch(width, _shared(members), form == LANES))

        if form == VMAP:
            # Widths are powers of two, which bounds the number of compilations.
            width = 1 << (-(-len(members) // len(devices)) - 1).bit_length()
            each = self._kernel(of_width(min(width, _PROBE))).bytes / min(width, _PROBE)
            while width > 1 and width * each > min(map(batch_bytes, devices)):
                width //= 2
            batched, parts = of_width(width), _split(members, width, len(devices))
            return [_Call(batched, part) for part in parts]
        if form == LANES and self._kernel(batched := of_width(WIDTH)).bytes <= batch_bytes(recipe.device):
            return [_Call(batched, part) for part in _split(members, WIDTH, 1)]
        return [_Call(recipe, [member]) for member in members]

    def _outputs(self, call: _Call) -> dict[int, object]:
        """By position, for the members that were finished."""
        (recipe, members), batch = call, call.recipe.batch
        with self.scope(recipe.device):
            kernel, first = kernel_for(recipe), members[0]
            if batch is None:
                return {first.position: jax.tree.unflatten(kernel.result, map(np.asarray, kernel(first.leaves)))}
            filled = [member.leaves for member in (*members, *[first] * (batch.width - len(members)))]
            leaves = [each[0] if same else np.stack(each) for same, *each in zip(batch.shared, *filled, strict=True)]
            *outputs, finished = map(np.asarray, kernel(leaves, np.arange(batch.width) < len(members)))
        return {
            member.position: jax.tree.unflatten(kernel.result, [leaf[row, ...] for leaf in outputs])
            for row, member in enumerate(members)
            if finished[row]
        }

    def _results(
        self,
        function: Callable[..., T],
        problems: Sequence[Arguments],
        settings: dict[str, Hashable],
        gain: Gain | None,
    ) -> list[T]:
        """Those that a batch leaves unfinished, because they are slow, go round again among themselves."""
        waiting, results, devices = self._alike(function, problems, settings), {}, find_devices(self.device)
        threads = cores() if devices[0].platform == "cpu" else len(devices)
        while waiting:
            calls = [call for group in waiting.items() for call in self._calls(*group, gain, threads)]
            if len(devices) > 1:
                calls = [_Call(own._replace(device=d), members) for (own, members), d in zip(calls, cycle(devices))]
            for found in in_threads(self._outputs, calls, threads):
                results.update(found)
            rest = {recipe: [m for m in members if m.position not in results] for recipe, members in waiting.items()}
            waiting = {recipe: members for recipe, members in rest.items() if members}
            gain = None  # their counts of iterations are far apart, so on a CPU each now runs alone
        return cast(list[T], [results[position] for position in range(len(problems))])
