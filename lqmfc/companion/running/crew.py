"""Running jobs side by side, one kernel on each core, and lending the cores that fall idle."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from typing import Any, TypeVar

from lqmfc.companion.running.kernels import Manager

Key = TypeVar("Key")

_here = threading.local()  # holds the crew that a thread works for


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Crew:
    """So many cores, the jobs that have not finished, and the kernels of those that are running."""

    def __init__(self, size: int, jobs: int) -> None:
        self.size, self.unfinished = size, jobs
        self.kernels: list[Manager] = []
        self.lock = threading.Lock()

    def work(self, job: Callable[[], Any]) -> Any:
        """Run a job in this thread."""
        _here.crew = self
        try:
            return job()
        finally:
            with self.lock:
                self.unfinished -= 1
                self.share()

    def share(self) -> None:
        """Divide the cores among the kernels, once there are more cores than jobs."""
        if 0 < self.unfinished < self.size:
            each, spare = divmod(self.size, self.unfinished)
            for place, kernel in enumerate(self.kernels):
                kernel.allow(each + (place < spare))


@contextlib.contextmanager
def enlisted(kernel: Manager) -> Iterator[None]:
    """Put a kernel under the crew of this thread. Outside :func:`side_by_side` it has one core."""
    crew = getattr(_here, "crew", None) or Crew(1, 1)
    with crew.lock:
        crew.kernels.append(kernel)
        crew.share()
    try:
        yield
    finally:
        with crew.lock:
            crew.kernels.remove(kernel)
        kernel.kill()


@contextlib.contextmanager
def side_by_side(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None = None
) -> Iterator[dict[Future[Any], Key]]:
    """Start the jobs in their order, one for each core, and give the key of each future.

    Leaving the block, by an error or by Ctrl-C, drops the waiting jobs and kills these kernels.
    """
    crew = Crew(min(workers or cores(), cores()), len(jobs))
    pool = ThreadPoolExecutor(crew.size)
    futures = {}
    try:
        for key, job in jobs.items():
            futures[pool.submit(crew.work, job)] = key
        yield futures
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        running = {future for future in futures if not future.done()}
        while running:  # a job that has only just begun has no kernel to kill yet
            for kernel in list(crew.kernels):
                kernel.kill()
            running = wait(running, timeout=0.2).not_done


@contextlib.contextmanager
def as_they_finish(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None = None
) -> Iterator[Iterator[tuple[Key, Future[Any]]]]:
    """Do as :func:`side_by_side`, and give each key and future as its job finishes."""
    with side_by_side(jobs, workers) as futures:
        yield ((futures[future], future) for future in as_completed(futures))
