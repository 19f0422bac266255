"""Where a batch of independent problems runs, and in which form. This is the only place that chooses."""

import functools
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import stable_order


def cores() -> int:
    """The number of threads to use: `DQLM_THREADS`, or the cores that this process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("DQLM_THREADS", 0)) or available or 1


def find_devices(device: Any) -> tuple[Any, ...]:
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
    if length <= 512:
        return 128 if length <= 128 else 512
    step = 1 << ((length - 1).bit_length() - 3)
    return -(-length // step) * step


def _signature(problem: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _compile(function: Callable[..., Any], example: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile for arguments like `example`, to the same program in every process, which a cache on disk can match."""
    order, structure = stable_order(example), jax.tree.structure(example)

    def ordered(arguments: tuple[Any, ...]) -> list[Any]:
        leaves = jax.tree.leaves(arguments)
        return [leaves[i] for i in order]

    def flat(leaves: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [leaves[i] for i in np.argsort(order)]))

    flat.__name__ = getattr(getattr(function, "func", function), "__name__", "kernel")
    compiled = jax.jit(flat).lower(ordered(example)).compile()
    return lambda *arguments: compiled(ordered(arguments))


class _Kernel:
    """A function compiled for one signature. Threads that ask for it at once wait for the same compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._compiled: Any = None

    def compiled(self, arguments: tuple[Any, ...]) -> Any:
        with self._lock:
            if self._compiled is None:
                self._compiled = _compile(self._function, arguments)
        return self._compiled


_LOOKUP = threading.Lock()


@functools.lru_cache(maxsize=256)
def _kernel(function: Callable[..., Any], batched: bool, settings: tuple[tuple[str, Any], ...], *_key: Any) -> _Kernel:
    bound = functools.partial(function, **dict(settings))
    return _Kernel(jax.vmap(bound) if batched else bound)


@dataclass(frozen=True)
class Placement:
    """The devices, precision and form of batching for a computation.

    On CPU, `vmap` of a loop kernel is several times slower than running its members in turn, so each
    problem is one call of one compiled kernel, on a pool of threads. On an accelerator, problems of the
    same shapes are stacked and run under `vmap`.
    """

    device: Any = None
    dtype: str = "float64"
    batching: str | None = None

    @contextmanager
    def scope(self, device: Any = None) -> Iterator[None]:
        """Set the precision and device for this thread, leaving JAX's global settings alone."""
        with jax.enable_x64(self.dtype == "float64"), jax.default_device(device or find_devices(self.device)[0]):
            yield

    def run(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        """Compile and call `function` once; the result is NumPy."""
        return self.map(function, [arguments], **settings)[0]

    def _executable(
        self, function: Callable[..., Any], arguments: Any, batched: bool, device: Any, settings: dict[str, Any]
    ) -> Any:
        with _LOOKUP:
            kernel = _kernel(
                function, batched, tuple(sorted(settings.items())), self.dtype, device, _signature(arguments)
            )
        return kernel.compiled(arguments)

    def _batched(self, device: Any) -> bool:
        return self.batching == "vmap" if self.batching else device.platform != "cpu"

    def prepare(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> None:
        """Start compiling, on another core, a kernel that will soon be needed. Any error is left for that call."""
        device, arguments = find_devices(self.device)[0], jax.tree.map(self._cast, arguments)

        def work() -> None:
            with suppress(Exception), self.scope(device):
                self._executable(function, arguments, False, device, settings)

        if cores() > 1 and not self._batched(device):
            threading.Thread(target=work).start()

    def map(self, function: Callable[..., Any], problems: Sequence[tuple[Any, ...]], **settings: Any) -> list[Any]:
        """`[function(*problem, **settings) for problem in problems]`, compiled. Settings are constants."""
        devices = find_devices(self.device)
        on_cpu, batched = devices[0].platform == "cpu", self._batched(devices[0])
        problems = [jax.tree.map(self._cast, problem) for problem in problems]
        groups = _groups(problems, len(devices)) if batched else [[i] for i in range(len(problems))]
        results: list[Any] = [None] * len(problems)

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
        return results

    def _cast(self, leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array


def _groups(problems: Sequence[Any], parts: int) -> list[list[int]]:
    """Indices of problems with the same structure and shapes, each set split among `parts` devices."""
    alike = defaultdict(list)
    for index, problem in enumerate(problems):
        alike[_signature(problem)].append(index)
    return [members[part::parts] for members in alike.values() for part in range(min(parts, len(members)))]
