"""How many cores a computation may use, and running tasks on them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property, lru_cache, partial
from typing import Any, ParamSpec, TypeVar

from dqlm_jax.base.errors import setting

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")

_ALLOWED: ContextVar[int | None] = ContextVar("cores", default=None)


def asked_for() -> int:
    """0 if the user has not said."""
    return setting("DQLM_THREADS")


def all_cores() -> int:
    """`DQLM_THREADS`, or the cores that the process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return asked_for() or available or 1


def cores() -> int:
    """This thread's share of them."""
    return _ALLOWED.get() or all_cores()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """For a thread that is one of several."""
    token = _ALLOWED.set(max(count, 1))
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def limited_to(count: int) -> dict[str, str]:
    """The environment in which a new process keeps to so many cores: in this package, in XLA and in BLAS."""
    names = ("DQLM_THREADS", "PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    return dict.fromkeys(names, str(max(count, 1)))


class _OneBlasThread:
    """For loops of small factorisations. BLAS's threads would spin between them, and on a busy machine take ten times
    as long. The setting is the process's, so the last to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()

    @cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  (JAX calls its LAPACK, which must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._restore.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


ONE_BLAS_THREAD = _OneBlasThread()


class _Pool(ThreadPoolExecutor):
    """Python's own takes no work once the main thread has ended, though others may go on. The caller then does it."""

    def submit(self, work: Callable[P, U], /, *arguments: P.args, **keywords: P.kwargs) -> Future[U]:
        try:
            return super().submit(work, *arguments, **keywords)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        done: Future[U] = Future()
        done.set_result(work(*arguments, **keywords))
        return done


def in_threads(work: Callable[[T], U], items: Sequence[T], threads: int) -> list[U]:
    if (threads := min(threads, len(items))) <= 1:
        return [work(item) for item in items]
    pool = _Pool(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(work: Callable[[], object]) -> None:
    """In the order asked for, and one a core. If all ran at once, the longest would end last, beside an idle core."""
    _background(os.getpid(), all_cores()).submit(work)


@lru_cache(maxsize=1)
def _background(process: int, threads: int) -> _Pool:
    """A forked process has none of its parent's threads."""
    return _Pool(threads)


def one_ahead(items: Iterator[T]) -> Iterator[T]:
    """Each item is worked out on another core, if there is one, while the last is in use. None may be None."""
    if cores() == 1:
        yield from items
        return
    with _Pool(1) as pool:
        following = partial(copy_context().run, lambda: next(items, None))
        coming = pool.submit(following)
        while (item := coming.result()) is not None:
            coming = pool.submit(following)
            yield item
