"""Run tasks in this process, on a local Dask cluster, or on an existing one."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from truephase.errors import InputError, missing_extra

Then = Callable[[Any], None]
"""Receives a task's result, or the exception that it ended with."""


class Tasks(Protocol):
    def submit(self, then: Then, function: Callable[..., Any], *arguments: Any) -> None:
        """Queue a task. `then` runs in this process, and may queue more."""

    def run(self) -> None:
        """Return once every task has ended."""


def _guarded(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        with threadpool_limits(1, "blas"):
            return function(*arguments)
    except InputError as error:  # Expected, and no cause for a worker to log a traceback.
        return error


class _Here:
    def __init__(self) -> None:
        self._queue: deque[tuple[Then, Callable[..., Any], tuple[Any, ...]]] = deque()

    def submit(self, then: Then, function: Callable[..., Any], *arguments: Any) -> None:
        self._queue.appendleft((then, function, arguments))

    def run(self) -> None:
        """What a task queues goes first, so that one feeder is finished before the next is read."""
        waiting, self._queue = self._queue, deque()
        while waiting:
            then, function, arguments = waiting.pop()
            try:
                result = _guarded(function, arguments)
            except Exception as error:
                result = error
            then(result)
            waiting.extend(self._queue)
            self._queue.clear()


class _OnDask:
    def __init__(self, client: Any) -> None:
        from distributed import as_completed

        self._client, self._running = client, as_completed(loop=client.loop)
        self._then: dict[Any, tuple[Then, int]] = {}
        self._depth = 0

    def submit(self, then: Then, function: Callable[..., Any], *arguments: Any) -> None:
        future = self._client.submit(
            partial(_guarded, function, arguments), pure=False, priority=self._depth
        )
        self._then[future.key] = then, self._depth + 1
        self._running.add(future)

    def run(self) -> None:
        for future in self._running:
            try:
                result = future.result()
            except Exception as error:
                result = error
            then, self._depth = self._then.pop(future.key)
            then(result)


@contextmanager
def open_tasks(workers: int | None, scheduler: str | None) -> Iterator[Tasks]:
    """Yield a queue of tasks; the arguments are those of `Cluster`."""
    if workers == 0 and scheduler is None:
        yield _Here()
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise missing_extra("Running on a cluster", "dask") from error
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers or os.cpu_count(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler: no Dask scheduler answers at {scheduler}. Start one with "
                "'dask scheduler', or correct the address."
            ) from error
        yield _OnDask(client)
