"""Further processes for a large panel on one machine.

Most of a short series' time goes to Python, which only one thread of a process runs at once. A helper is a new
interpreter that takes chunks through a pipe. It never imports the user's script, so that needs no guard, and it ends
when its pipe does. Whatever a helper fails to do, the caller does itself.
"""

from __future__ import annotations

import gc
import os
import pickle
import queue
import re
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

import jax

from dqlm_jax.base.errors import setting
from dqlm_jax.base.software import JAX_SETTINGS, software
from dqlm_jax.base.threads import cores, limited_to, using_cores

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_SERIES_EACH = 100
"""A process for fewer would take longer to start than it saves."""
_BYTES_EACH, _MEMORY_SHARE = 6e8, 0.7
"""What a helper takes beside its chunk, and the share of the free memory that all the processes may."""
_LIMITS = (("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"))
"""A container's, in the two versions of Linux's control groups."""
_UNKNOWN_MEMORY = 8e9
_START = "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; from dqlm_jax.panel.helpers import serve; serve()"


def _free_memory() -> float:
    free = _UNKNOWN_MEMORY
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text()):
            free = 1024.0 * int(found[1])
    for names in _LIMITS:
        with suppress(OSError, ValueError):
            limit, used = (int(Path("/sys/fs/cgroup", name).read_text()) for name in names)
            free = min(free, limit - used)
    return free


def processes_for(series: int, budget: float) -> int:
    """With the caller's own. `DQLM_PROCESSES` gives the number outright."""
    if not Path(sys.executable or "").name.lower().startswith("python"):  # frozen, or embedded in another program
        return 1
    room = int(_MEMORY_SHARE * _free_memory() // (_BYTES_EACH + budget))
    return max(setting("DQLM_PROCESSES") or min(cores(), series // _SERIES_EACH, room), 1)


def _send(pipe: IO[bytes], value: object) -> None:
    pipe.write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with suppress(Exception):
        task, settings = pickle.load(requests)
        for name, value in settings.items():
            jax.config.update(name, value)
        gc.freeze()
        gc.enable()
        _send(answers, software())
        while True:
            _send(answers, task(pickle.load(requests)))
    os._exit(0)


def _started(threads: int) -> subprocess.Popen[bytes]:
    environment = os.environ | limited_to(threads) | {"JAX_PLATFORMS": "cpu", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0"}
    pipe, command = subprocess.PIPE, [sys.executable, "-c", _START, *sys.path]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)


def shared_out(
    task: Callable[[Item], Answer], makers: Sequence[Callable[[], Item]], processes: int
) -> Iterator[Answer]:
    """`task` of what each makes, as they finish. The caller works too, so nobody waits for a helper to start."""
    waiting, threads, lock = deque(makers), max(cores() // processes, 1), threading.Lock()
    finished: queue.SimpleQueue[tuple[Answer] | Callable[[], Item]] = queue.SimpleQueue()
    room = threading.Semaphore(2 * processes)  # answers that wait take memory

    def take() -> Callable[[], Item] | None:
        with lock:
            return waiting.popleft() if waiting else None

    def feed(helper: subprocess.Popen[bytes]) -> None:
        assert helper.stdin is not None and helper.stdout is not None
        make = None
        try:
            _send(helper.stdin, (task, {name: jax.config.values[name] for name in JAX_SETTINGS}))
            if pickle.load(helper.stdout) == software():
                while room.acquire() and (make := take()):
                    _send(helper.stdin, make())
                    finished.put((pickle.load(helper.stdout),))
        except Exception:
            if make is not None:
                finished.put(make)
        finally:
            with suppress(OSError), helper.stdout, helper.stdin:
                helper.kill()

    helpers = []
    try:
        with suppress(OSError):
            for _ in range(min(processes, len(makers)) - 1):
                helpers.append(_started(threads))
                threading.Thread(target=feed, args=helpers[-1:], daemon=True).start()
        for _ in makers:
            if (job := take() if finished.empty() else None) is None:
                room.release()
                if isinstance(answer := finished.get(), tuple):
                    yield answer[0]
                    continue
                job = answer
            with using_cores(threads):
                own = task(job())
            yield own
    finally:
        with lock:
            waiting.clear()
        room.release(processes)
        for helper in helpers:
            helper.kill()
            helper.wait()
