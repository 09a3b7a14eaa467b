"""Running compiled code on threads, without making Ctrl-C wait."""

from __future__ import annotations

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from spatialsir.errors import whole

Result = TypeVar("Result")
Check = Callable[[], None]  # Raises if the work has been abandoned.
Task = Callable[[int, int, Check], None]  # Of an index, the worker's number and a check.
_LARGE = 200_000  # Nodes from which one call of a kernel can take a good part of a second.
_WAIT_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits.


class _AbandonedError(Exception):
    """Another thread failed or was interrupted."""


def thread_count(requested: int | None) -> int:
    """The number asked for, or else every core that Numba would use."""
    if requested is not None:
        return whole("`threads`", requested)
    import numba

    return int(vars(numba.config)["NUMBA_NUM_THREADS"])


def share_out(task: Task, count: int, threads: int) -> None:
    """Call `task(index, worker, check)` for each index. A long task should call `check` often."""
    workers = min(count, threads)
    if workers > 1:
        _on_threads(task, count, workers)
        return
    for index in range(count):
        task(index, 0, lambda: None)


def interruptibly(call: Callable[[], Result], size: int) -> Result:
    """Make a call that cannot pause, on another thread if it is over very many nodes."""
    if size < _LARGE:
        return call()
    results: list[Result] = []
    _on_threads(lambda *_: results.append(call()), count=1, threads=1)
    return results[0]


@contextlib.contextmanager
def meanwhile(task: Callable[[Check], Result]) -> Iterator[Callable[[], Result]]:
    """Begin a task on another thread, and give a function that waits for its result."""
    context = contextvars.copy_context()
    results: list[Result] = []

    def work(_: int, __: int, check: Check) -> None:
        results.append(context.run(task, check))

    with _begun(work, count=1, threads=1) as finish:

        def wait() -> Result:
            finish()
            return results[0]

        yield wait


def _on_threads(task: Task, count: int, threads: int) -> None:
    with _begun(task, count, threads) as finish:
        finish()


@contextlib.contextmanager
def _begun(task: Task, count: int, threads: int) -> Iterator[Callable[[], None]]:
    """Start the threads, and give a function that waits for them. Leaving abandons them."""
    # Python waits for a ThreadPoolExecutor's threads at exit, so Ctrl-C would wait for a kernel.
    # These are daemons.
    indices = iter(range(count))
    stop = threading.Event()
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def check() -> None:
        if stop.is_set():
            raise _AbandonedError

    def work(worker: int) -> None:
        try:
            for index in indices:
                check()
                task(index, worker, check)
        except BaseException as error:
            outcomes.put(error)
        else:
            outcomes.put(None)

    def finish() -> None:
        for _ in range(threads):
            failure = _next_outcome(outcomes)
            if failure:
                raise failure

    try:
        for worker in range(threads):
            threading.Thread(target=work, args=(worker,), daemon=True).start()
        yield finish
    finally:
        stop.set()


def _next_outcome(outcomes: queue.SimpleQueue[BaseException | None]) -> BaseException | None:
    while True:
        with contextlib.suppress(queue.Empty):
            return outcomes.get(timeout=_WAIT_SECONDS)
