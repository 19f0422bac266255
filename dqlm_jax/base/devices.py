"""Where a batch of independent problems runs, and in which form. This is the only place that chooses."""

import functools
import inspect
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import stable_order

T = TypeVar("T")
Arguments = tuple[object, ...]

_SHORT, _MEDIUM = 128, 512
"""The only padded lengths up to the second: for so few steps, compiling costs far more than the padding."""
_LENGTH_BITS = 3
"""The leading bits that a longer length keeps. Three give four sizes an octave, and at most 25% of padding."""


def cores() -> int:
    """The number of threads to use: `DQLM_THREADS`, or the cores that this process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("DQLM_THREADS", 0)) or available or 1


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


def padded_length(length: int) -> int:
    """Round a length up to one of four sizes an octave, so that near lengths share compiled code."""
    if length <= _MEDIUM:
        return _SHORT if length <= _SHORT else _MEDIUM
    step = 1 << ((length - 1).bit_length() - _LENGTH_BITS)
    return -(-length // step) * step


def _signature(problem: Arguments) -> Hashable:
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _compile(function: Callable[..., T], example: Arguments) -> Callable[..., T]:
    """Compile for arguments like `example`, to the same program in every process, which a cache on disk can match."""
    order, structure = stable_order(example), jax.tree.structure(example)

    def ordered(arguments: Arguments) -> list[object]:
        leaves = jax.tree.leaves(arguments)
        return [leaves[i] for i in order]

    def flat(leaves: list[object]) -> T:
        return function(*jax.tree.unflatten(structure, [leaves[i] for i in np.argsort(order)]))

    named = function.func if isinstance(function, functools.partial) else function
    flat.__name__ = named.__name__ if inspect.isroutine(named) else "kernel"
    compiled = jax.jit(flat).lower(ordered(example)).compile()
    return lambda *arguments: compiled(ordered(arguments))


class _Kernel(Generic[T]):
    """A function compiled for one signature. Threads that ask for it at once wait for the same compilation."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._compiled: Callable[..., T] | None = None

    def compiled(self, arguments: Arguments) -> Callable[..., T]:
        with self._lock:
            if self._compiled is None:
                self._compiled = _compile(self._function, arguments)
        return self._compiled


_LOOKUP = threading.Lock()


@functools.lru_cache(maxsize=256)
def _kernel(
    function: Callable[..., T], batched: bool, settings: tuple[tuple[str, object], ...], *_key: Hashable
) -> _Kernel[T]:
    bound = functools.partial(function, **dict(settings))
    return _Kernel(jax.vmap(bound) if batched else bound)


@dataclass(frozen=True)
class Placement:
    """The devices, precision and form of batching for a computation.

    On CPU, `vmap` of a loop kernel is several times slower than running its members in turn, so each
    problem is one call of one compiled kernel, on a pool of threads. On an accelerator, problems of the
    same shapes are stacked and run under `vmap`.
    """

    device: tuple[str, ...] | None = None
    dtype: str = "float64"
    batching: str | None = None

    @contextmanager
    def scope(self, device: jax.Device | None = None) -> Iterator[None]:
        """Set the precision and device for this thread, leaving JAX's global settings alone."""
        with jax.enable_x64(self.dtype == "float64"), jax.default_device(device or find_devices(self.device)[0]):
            yield

    def run(self, function: Callable[..., T], *arguments: object, **settings: object) -> T:
        """Compile and call `function` once; the result is NumPy."""
        return self.map(function, [arguments], **settings)[0]

    def _executable(
        self,
        function: Callable[..., T],
        arguments: Arguments,
        batched: bool,
        device: jax.Device,
        settings: dict[str, object],
    ) -> Callable[..., T]:
        with _LOOKUP:
            kernel: _Kernel[T] = _kernel(
                function, batched, tuple(sorted(settings.items())), self.dtype, device, _signature(arguments)
            )
        return kernel.compiled(arguments)

    def _batched(self, device: jax.Device) -> bool:
        return self.batching == "vmap" if self.batching else device.platform != "cpu"

    def prepare(self, function: Callable[..., object], *arguments: object, **settings: object) -> None:
        """Start compiling, on another core, a kernel that will soon be needed. An error is left for that call."""
        device, arguments = find_devices(self.device)[0], jax.tree.map(self._cast, arguments)

        def work() -> None:
            with suppress(Exception), self.scope(device):
                self._executable(function, arguments, False, device, settings)

        if cores() > 1 and not self._batched(device):
            threading.Thread(target=work).start()

    def map(self, function: Callable[..., T], problems: Sequence[Arguments], **settings: object) -> list[T]:
        """`[function(*problem, **settings) for problem in problems]`, compiled. Settings are constants."""
        devices = find_devices(self.device)
        on_cpu, batched = devices[0].platform == "cpu", self._batched(devices[0])
        problems = [jax.tree.map(self._cast, problem) for problem in problems]
        groups = _groups(problems, len(devices)) if batched else [[i] for i in range(len(problems))]
        results: dict[int, T] = {}

        def work(turn: int) -> None:
            members, device = groups[turn], devices[turn % len(devices)]
            arguments = problems[members[0]]
            if batched:
                # Repeats fill the batch to a power of two, which bounds the number of compilations.
                filled = members + members[-1:] * ((1 << (len(members) - 1).bit_length()) - len(members))
                arguments = jax.tree.map(lambda *leaves: np.stack(leaves), *(problems[i] for i in filled))
            with self.scope(device):
                output = jax.tree.map(
                    np.asarray, self._executable(function, arguments, batched, device, settings)(*arguments)
                )
            for row, member in enumerate(members):
                results[member] = jax.tree.map(lambda leaf, row=row: leaf[row, ...], output) if batched else output

        threads = min(len(groups), cores() if on_cpu else len(devices))
        if threads <= 1:
            for turn in range(len(groups)):
                work(turn)
        else:
            pool = ThreadPoolExecutor(threads)
            try:
                list(pool.map(work, range(len(groups))))
            finally:
                pool.shutdown(cancel_futures=True)
        return [results[i] for i in range(len(problems))]

    def _cast(self, leaf: object) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array


def _groups(problems: Sequence[Arguments], parts: int) -> list[list[int]]:
    """Indices of problems with the same structure and shapes, each set split among `parts` devices."""
    alike = defaultdict(list)
    for index, problem in enumerate(problems):
        alike[_signature(problem)].append(index)
    return [members[part::parts] for members in alike.values() for part in range(min(parts, len(members)))]
