"""The parent of every isolated process: it outlives the work and clears up after it.

The keeper's standard input is a pipe that only the supervisor can write to. The kernel closes that
pipe however the supervisor ends, `kill -9` included. A watchdog thread in the worker would not do,
as a solver that hangs in C code never lets it run.
"""

import contextlib
import ctypes
import os
import pkgutil
import select
import shutil
import signal
import socket
import sys
import traceback
from pathlib import Path
from typing import NoReturn

import psutil

from .channel import Channel

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_SIGNALLED = 128  # the shell's convention: exit status 128 + N means killed by signal N


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _work(target: str, descriptor: int) -> NoReturn:
    status = 1
    try:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.set_inheritable(descriptor, False)
        # When memory runs out, the kernel should pick the worker and spare the supervisor.
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        pkgutil.resolve_name(target)(Channel(socket.socket(fileno=descriptor)))
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        # No interpreter shutdown: it is slow with the frameworks loaded, and can wait on threads.
        os._exit(status)


def _wait_for_either_end(worker: int) -> int:
    """The worker's exit status, or 0 if the supervisor let go first."""
    wake, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    while True:
        ended, status = os.waitpid(worker, os.WNOHANG)
        if ended:
            code = os.waitstatus_to_exitcode(status)
            return _SIGNALLED - code if code < 0 else code
        if 0 in select.select([0, wake], [], [])[0]:
            return 0
        if (number := os.read(wake, 1)[0]) != signal.SIGCHLD:
            return _SIGNALLED + number


def _kill_descendants() -> None:
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        with contextlib.suppress(ChildProcessError):
            os.wait()


def main(target: str, descriptor: str, scratch: str) -> None:
    # Daemons that a solver starts are handed to us instead of to init, so they can be found.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    worker = os.fork()
    if worker == 0:
        _work(target, int(descriptor))
    os.close(int(descriptor))
    try:
        status = _wait_for_either_end(worker)
    finally:
        _kill_descendants()
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
