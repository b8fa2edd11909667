"""Where tasks run: in this process, on a local Dask cluster, or on an existing one."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from truephase.batch.collecting import Progress
from truephase.batch.job import Job
from truephase.batch.result import Result
from truephase.cluster.archive import Archive
from truephase.cluster.tasks import open_tasks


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

    def run_job(self, job: Job, out: Path, split_s: float, progress: Progress | None) -> Result:
        """Correct one recording as spans of `split_s` seconds."""
        ended: list[Result] = []

        def done(result: Result | Exception) -> None:
            if isinstance(result, Exception):
                raise result
            ended.append(result)

        with (
            open_tasks(self.workers, self.scheduler) as tasks,
            ExitStack() as stack,
            threadpool_limits(1, "blas"),
        ):
            Archive(tasks, job, out, split_s, done, progress, stack)
            tasks.run()
        return ended[0]


def run_all(cluster: Cluster, calls: list[tuple[Any, ...]], progress: Progress | None) -> list[Any]:
    """Run (function, arguments...) tuples; return the results in order, or raise an error."""
    results: dict[int, Any] = {}

    def keep(index: int, result: Any) -> None:
        if isinstance(result, Exception):
            raise result
        results[index] = result
        if progress:
            progress(len(results) / len(calls))

    with open_tasks(cluster.workers, cluster.scheduler) as tasks:
        for index, call in enumerate(calls):
            tasks.submit(partial(keep, index), *call)
        tasks.run()
    return [results[index] for index in range(len(calls))]
