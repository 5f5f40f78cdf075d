"""Executing chapters through papermill, one kernel process for each, side by side."""

import contextlib
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from nbformat import NotebookNode

from lqmfc.companion.running.contents import Chapter
from lqmfc.problem.errors import RunError

Key = TypeVar("Key")

_THREAD_SETTINGS = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_LANGUAGE = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
_kernels: WeakSet[AsyncKernelManager] = WeakSet()

for _name in ("papermill", "papermill.translators"):  # they warn that Black is not installed
    logging.getLogger(_name).setLevel(logging.CRITICAL)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _kernel_manager(folder: str, one_thread: bool) -> type[AsyncKernelManager]:
    """Return a manager for kernels of this very Python, whatever kernels the user has installed."""
    spec = KernelSpec(
        argv=[
            sys.executable,
            "-m",
            "ipykernel_launcher",
            "--log-level=50",
            "-f",
            "{connection_file}",
        ],
        env={"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        | dict.fromkeys(_THREAD_SETTINGS if one_thread else (), "1"),
        language="python",
    )

    class Manager(AsyncKernelManager):
        kernel_spec = spec

        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            _kernels.add(self)
            # Sockets in a private folder cannot race for ports, but their paths must be short.
            if os.name == "posix" and len(os.fsencode(folder)) < 90:
                self.transport, self.ip = "ipc", os.path.join(folder, "kernel")

    return Manager


def execute(chapter: Chapter, parameters: dict[str, Any], one_thread: bool = True) -> NotebookNode:
    """Return the executed notebook, with no timing or path in it. Nothing is written."""
    notebook = nbformat.reads(chapter.text, as_version=4)
    with tempfile.TemporaryDirectory(prefix="lqmfc-") as folder:
        try:
            notebook = papermill.execute_notebook(
                notebook,
                None,
                parameters,
                progress_bar=False,
                request_save_on_cell_execute=False,
                start_timeout=300,
                kernel_manager_class=_kernel_manager(folder, one_thread),
                resources={"metadata": {"path": folder}},
                record_timing=False,
            )
        except papermill.PapermillExecutionError as error:
            cause = f"{error.ename}: {error.evalue}"
            raise RunError(f"{chapter.name} failed in cell {error.exec_count}. {cause}") from None
        except RuntimeError as error:
            raise RunError(f"The kernel of {chapter.name} stopped: {error}") from None
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": _LANGUAGE}
    for cell in notebook.cells:
        cell.metadata.pop("papermill", None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
    return nbformat.from_dict(notebook)


@contextlib.contextmanager
def side_by_side(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None = None
) -> Iterator[Iterator[tuple[Key, Future[Any]]]]:
    """Run the jobs, one for each core, and give their futures as they finish.

    Leaving the block, by an error or by Ctrl-C, drops the waiting jobs and kills the kernels.
    """
    pool = ThreadPoolExecutor(min(workers or cores(), cores()))
    futures = {pool.submit(job): key for key, job in jobs.items()}
    try:
        yield ((futures[future], future) for future in as_completed(futures))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        running = {future for future in futures if not future.done()}
        while running:  # a job that has only just begun has no kernel to kill yet
            _kill_kernels()
            running = wait(running, timeout=0.2).not_done


def _kill_kernels() -> None:
    for manager in list(_kernels):
        if manager.has_kernel and (pid := getattr(manager.provisioner, "pid", None)):
            with contextlib.suppress(OSError):
                os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def execute_all(
    parameters: Mapping[Chapter, dict[str, Any]], report: Callable[[str], None]
) -> dict[Chapter, NotebookNode]:
    """Execute chapters side by side, and stop at the first that fails."""
    alone = len(parameters) == 1
    jobs = {  # the later chapters are the longer ones, so they go first
        chapter: partial(execute, chapter, parameters[chapter], one_thread=not alone)
        for chapter in reversed(list(parameters))
    }
    notebooks = {}
    with side_by_side(jobs) as finished:
        for chapter, future in finished:
            notebooks[chapter] = future.result()
            report(f"[{len(notebooks)}/{len(jobs)}] executed {chapter.name}")
    return notebooks
