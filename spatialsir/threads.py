"""Running compiled code on threads, without making Ctrl-C wait."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from typing import TypeVar

from spatialsir.errors import whole

Result = TypeVar("Result")
Check = Callable[[], None]
_LARGE = 200_000  # Nodes from which one call of a kernel can take a good part of a second.


class _AbandonedError(Exception):
    """Another thread failed or was interrupted."""


def thread_count(requested: int | None) -> int:
    """The number asked for, or else every core that Numba would use."""
    if requested is not None:
        return whole("`threads`", requested)
    import numba

    return int(vars(numba.config)["NUMBA_NUM_THREADS"])


def share_out(task: Callable[[int, int, Check], None], count: int, threads: int) -> None:
    """Call `task(index, worker, check)` for each index. A long task should call `check` often."""
    if min(count, threads) > 1:
        _on_threads(task, count, min(count, threads))
        return
    for index in range(count):
        task(index, 0, lambda: None)


def interruptibly(call: Callable[[], Result], size: int) -> Result:
    """Make a call that cannot pause, on another thread if it is over very many nodes."""
    if size < _LARGE:
        return call()
    results: list[Result] = []
    _on_threads(lambda *_: results.append(call()), 1, 1)
    return results[0]


def _on_threads(task: Callable[[int, int, Check], None], count: int, threads: int) -> None:
    indices, stop = iter(range(count)), threading.Event()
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

    try:
        for worker in range(threads):
            threading.Thread(target=work, args=(worker,), daemon=True).start()
        while threads:
            try:
                failure = outcomes.get(timeout=0.1)  # Windows delivers Ctrl-C only between waits.
            except queue.Empty:
                continue
            if failure:
                raise failure
            threads -= 1
    finally:
        stop.set()
