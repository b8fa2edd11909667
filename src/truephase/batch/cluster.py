"""Run tasks in this process, on a local Dask cluster, or on an existing one."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from truephase.errors import InputError, missing_extra

Then = Callable[[Any], None]
"""Receives a task's result, or the exception that it ended with."""


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where to run. A script that starts workers needs an `if __name__ == "__main__":` guard."""

    workers: int | None = None
    """Processes of a local cluster; None is one for each core, and 0 is this process alone."""
    scheduler: str | None = None
    """The address of a running `dask scheduler`, whose workers must see the same files."""

    @staticmethod
    def if_available() -> "Cluster":
        """A local cluster where Dask is installed, and otherwise this process."""
        return Cluster(workers=None if find_spec("distributed") else 0)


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
def open_tasks(cluster: Cluster) -> Iterator[Tasks]:
    if cluster.workers == 0 and cluster.scheduler is None:
        yield _Here()
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise missing_extra("Running on a cluster", "dask") from error
    with ExitStack() as stack:
        address = cluster.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=cluster.workers or os.cpu_count(),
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
                f"--scheduler: no Dask scheduler answers at {cluster.scheduler}. Start one with "
                "'dask scheduler', or correct the address."
            ) from error
        yield _OnDask(client)


def run_all(
    cluster: Cluster, calls: list[tuple[Any, ...]], progress: Callable[[float], None] | None
) -> list[Any]:
    """Run (function, arguments...) tuples; return the results in order, or raise an error."""
    results: dict[int, Any] = {}

    def keep(index: int, result: Any) -> None:
        if isinstance(result, Exception):
            raise result
        results[index] = result
        if progress:
            progress(len(results) / len(calls))

    with open_tasks(cluster) as tasks:
        for index, call in enumerate(calls):
            tasks.submit(partial(keep, index), *call)
        tasks.run()
    return [results[index] for index in range(len(calls))]
