"""Wall-clock times of the commands that people wait for. This part runs all the tests."""

import os
import subprocess
import sys
import tempfile
import time

from lqmfc.companion.running.contents import book_root, chapters
from tests.benchmarks.timing import at_most


def seconds(*command, **environment):
    begin = time.perf_counter()
    subprocess.run(
        command, cwd=book_root(), env=os.environ | environment, capture_output=True, check=True
    )
    return time.perf_counter() - begin


def rows():
    for target, limit in [("book", 180), ("test", 720)]:
        with tempfile.TemporaryDirectory() as cache:
            taken = seconds("make", target, NUMBA_CACHE_DIR=cache)
        yield at_most(f"make {target}, compiling the kernel too", taken, limit, " s")
    with tempfile.TemporaryDirectory() as out:
        run = [sys.executable, "-m", "lqmfc", "run", "--out", out]
        times = {chapter.name: seconds(*run, chapter.name) for chapter in chapters()}
    for label, pick in [("fastest", min), ("slowest", max)]:
        name = pick(times, key=times.get)
        yield at_most(f"lqmfc run, the {label} chapter ({name})", times[name], 30, " s")
