"""Run tasks in this process, on a local Dask cluster, or on an existing one."""

import logging
import os
import queue
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from truephase.errors import InputError, missing_extra
from truephase.threads import cores, on_one_core

Then = Callable[[Any], None]
"""Receives a task's result, or the exception that it ended with."""

log = logging.getLogger("truephase")
_LOOK_EVERY_S, _PATIENCE_S = 2.0, 120.0  # Long enough for a batch system to start a worker again.
_GONE = "--scheduler: the Dask scheduler has gone away. Run again; what was done is kept."
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_START_METHOD = "distributed.worker.multiprocessing-method"
_LOCAL_SETTINGS = {
    # Dask has malloc give freed memory back at once, so each new array costs its page faults again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These take the interpreter's lock a hundred times a second, for a dashboard that is off.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


class Tasks(Protocol):
    def submit(
        self, then: Then, function: Callable[..., Any], *arguments: Any, rank: int = 0
    ) -> None:
        """Queue a task. `then` runs here, and may queue more. A lower `rank` is sooner."""

    def run(self) -> None:
        """Return once every task has ended."""


def _guarded(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        with threadpool_limits(1, "blas"):
            return function(*arguments)
    except InputError as error:  # Expected, and no cause for a worker to log a traceback.
        return error


def _on_a_worker(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with on_one_core():
        return _guarded(function, arguments)


class _Here:
    def __init__(self) -> None:
        self._queue: deque[tuple[Then, Callable[..., Any], tuple[Any, ...]]] = deque()

    def submit(
        self, then: Then, function: Callable[..., Any], *arguments: Any, rank: int = 0
    ) -> None:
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
        self._client, self._ended = client, queue.SimpleQueue[Any]()
        self._then: dict[Any, Then] = {}
        self._has_begun = False

    def submit(
        self, then: Then, function: Callable[..., Any], *arguments: Any, rank: int = 0
    ) -> None:
        """What a task has queued goes before other first tasks, so few jobs are open at once."""
        priority = self._has_begun - rank / (rank + 1)
        with self._connected():
            future = self._client.submit(
                partial(_on_a_worker, function, arguments), pure=False, priority=priority
            )
        self._then[future] = then
        future.add_done_callback(self._ended.put)

    def run(self) -> None:
        while self._then:
            future = self._next_ended()
            if future.status == "cancelled":
                raise InputError(_GONE)
            with self._connected():
                result = future.exception() or future.result()
            self._has_begun = True
            self._then.pop(future)(result)

    def _next_ended(self) -> Any:
        """Wait for a task, but not in silence or for ever while nobody could do it."""
        unserved_s = 0.0
        while True:
            with suppress(queue.Empty):
                return self._ended.get(timeout=_LOOK_EVERY_S)
            if self._client.status != "running":
                raise InputError(_GONE)
            with self._connected():
                unserved_s = 0 if self._client.nthreads() else unserved_s + _LOOK_EVERY_S
            if unserved_s == 2 * _LOOK_EVERY_S:
                log.warning("The Dask scheduler has no workers. Waiting %g s for one.", _PATIENCE_S)
            if unserved_s > _PATIENCE_S:
                raise InputError(
                    f"--scheduler: it has had no workers for {_PATIENCE_S:g} s. Start some with "
                    "'dask worker', and run again; what was done is kept."
                )

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, CancelledError) as error:
            raise InputError(_GONE) from error


def start_method(workers: int | None, scheduler: str | None) -> str:
    """Return how local workers are to start; the arguments are those of `Cluster`.

    Where it is safe they are forked from one process. That is started here, so a caller that asks
    early lets it import while this one does.
    """
    if sys.platform != "linux" or workers == 0 or scheduler or not find_spec("distributed"):
        return "spawn"
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["truephase.cluster.preload", "distributed"])
    # OpenBLAS's threads do not survive a fork. Dask sets these too, but only once it is imported.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    forkserver.ensure_running()
    return "forkserver"


@contextmanager
def open_tasks(workers: int | None, scheduler: str | None) -> Iterator[Tasks]:
    """Yield a queue of tasks; the arguments are those of `Cluster`."""
    if workers == 0 and scheduler is None:
        yield _Here()
        return
    method = start_method(workers, scheduler)
    try:
        import dask.config
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise missing_extra("Running on a cluster", "dask") from error
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS | {_START_METHOD: method}))
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers or cores(),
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
