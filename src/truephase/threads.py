"""Read, compute and write at the same time. Arrow, NumPy and the kernels let other threads run.

Items keep their order, so no result depends on the number of cores.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # More only wait for the interpreter's lock.
_WAITING = 2  # Items between two threads. That evens out their pace, in little memory.
_IS_ALONE = ContextVar("is_alone", default=False)


def cores() -> int:
    """Return how many this thread's work may use."""
    if _IS_ALONE.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a task on a cluster, whose other workers have the other cores."""
    token = _IS_ALONE.set(True)
    try:
        yield
    finally:
        _IS_ALONE.reset(token)


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads, "truephase")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on several cores. The calls must not depend on each other."""
    threads, begun = min(cores(), _MOST_THREADS), deque[Future[Result]]()
    if threads == 1:
        yield from map(function, items)
        return
    with _pool(threads) as pool:
        for item in items:
            begun.append(pool.submit(function, item))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """Yield the same items, while another thread makes the next ones."""
    source = iter(items)

    def take() -> list[Item]:
        return list(islice(source, 1))

    if cores() == 1:
        yield from source
        return
    with _pool(1) as pool:
        begun = deque(pool.submit(take) for _ in range(_WAITING))
        while found := begun.popleft().result():
            begun.append(pool.submit(take))
            yield found.pop()


@contextmanager
def behind() -> Iterator[Callable[..., None]]:
    """Yield a way to hand a function and its arguments to another thread, which calls them in turn.

    All have been called when the block ends. One that failed raises its error here.
    """
    begun = deque[Future[Any]]()

    def hand_over(function: Callable[..., Any], *arguments: Any) -> None:
        begun.append(pool.submit(function, *arguments))
        while len(begun) > (_WAITING if cores() > 1 else 0):
            begun.popleft().result()

    with _pool(1) as pool:
        yield hand_over
        while begun:
            begun.popleft().result()
