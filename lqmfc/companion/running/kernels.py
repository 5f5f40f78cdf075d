"""Starting kernels of this very Python, whatever kernels the user has installed.

On Linux they are forked from one template (see ``launcher.py``), so the imports are paid once.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.provisioning import LocalProvisioner

from lqmfc.companion.running import launcher

FORKING = sys.platform == "linux"  # the system libraries of macOS do not survive a fork
_COMMAND = [sys.executable, "-P", launcher.__file__]
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class _Template:
    """The process that forks kernels. It starts on first use, and ends when this one does."""

    lock = threading.Lock()
    process: Any = None

    @classmethod
    def fork(cls, connection_file: str) -> int:
        with cls.lock:
            if cls.process is None or cls.process.poll() is not None:
                pipe = subprocess.PIPE
                cls.process = subprocess.Popen(
                    _COMMAND, stdin=pipe, stdout=pipe, text=True, start_new_session=True
                )
            with contextlib.suppress(OSError):
                print(json.dumps(connection_file), file=cls.process.stdin, flush=True)
                for line in cls.process.stdout:
                    if line.strip().isdecimal():
                        return int(line)
        raise RuntimeError("it could not start")


class _Forked(LocalProvisioner):
    """A kernel that is the template's child, so that we know it by its process id alone."""

    pid: Any = None

    @property
    def has_process(self) -> bool:
        return self.pid is not None

    async def launch_kernel(self, cmd: list[str], **_: Any) -> Any:
        self.pid = _Template.fork(cmd[len(_COMMAND)])
        return self.connection_info

    async def send_signal(self, signum: int) -> None:
        try:
            if self.pid is not None:
                os.kill(self.pid, signum)
        except OSError:
            self.pid = None

    async def poll(self) -> int | None:
        await self.send_signal(0)
        return None if self.has_process else 0

    async def kill(self, restart: bool = False) -> None:
        await self.send_signal(_KILL)
        self.pid = None


class Manager(AsyncKernelManager):
    """The manager of one kernel, whose files and sockets are all in ``folder``."""

    kernel_spec = KernelSpec(argv=[*_COMMAND, "{connection_file}"], language="python")

    def __init__(self, folder: Path) -> None:
        super().__init__(connection_file=str(folder / "kernel.json"))
        self.folder = folder
        # Sockets in a private folder cannot race for ports, but their paths must be short.
        if os.name == "posix" and len(os.fsencode(folder)) < 90:
            self.transport, self.ip = "ipc", str(folder / "kernel")
        kind = _Forked if FORKING else LocalProvisioner
        self.provisioner = kind(kernel_spec=self.kernel_spec, parent=self)

    def allow(self, threads: int) -> None:
        """Let the simulator use so many threads, from its next call on."""
        with contextlib.suppress(OSError):
            (self.folder / launcher.THREADS).write_text(str(threads))
        if launcher.REREAD:
            self._send(launcher.REREAD)

    def kill(self) -> None:
        """End the kernel at once, if it has started. Any thread may call this."""
        self._send(_KILL)

    def _send(self, number: int) -> None:
        if self.has_kernel and (pid := getattr(self.provisioner, "pid", None)):
            with contextlib.suppress(OSError):
                os.kill(pid, number)
