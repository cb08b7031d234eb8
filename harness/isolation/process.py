"""The supervisor's handle on an isolated process."""

import contextlib
import math
import os
import selectors
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from typing import IO, Any, Self, cast

import psutil

from .channel import Channel

_POLL_S = 0.05
_FAMILY_SCAN_S = 1.0  # finding descendants reads the whole process table, so it is done less often
_CLEAN_UP_S = 10.0
_OUTPUT_TAIL_BYTES = 2000
_SCRATCH = "{scratch}"


class ProcessFailed(Exception):
    """The process gave no answer. The message is the cause."""


class TimedOut(ProcessFailed):
    pass


class IsolatedProcess:
    """Calls `target` ("module:function") with a `Channel`, in a new interpreter.

    The process gets a temporary folder of its own; "{scratch}" in a value of `environment` stands
    for it. The folder, the process and all its descendants are gone after `close`, and also if
    the calling process dies.
    """

    def __init__(
        self,
        target: str,
        environment: Mapping[str, str] | None = None,
        max_memory: int | None = None,
    ) -> None:
        self._max_memory = max_memory
        self._scratch = tempfile.mkdtemp(prefix="mpcbench-")
        self._output = b""
        self._family: list[psutil.Process] = []
        self._next_scan = 0.0
        added = {"TMPDIR": _SCRATCH, "PYTHONUNBUFFERED": "1", **(environment or {})}
        ours, theirs = socket.socketpair()
        with theirs:
            # -P: a `problems.py` or `random.py` in the working folder must not shadow a library.
            keeper = [sys.executable, "-P", "-m", f"{__package__}.keeper"]
            self._keeper = subprocess.Popen(
                [*keeper, target, str(theirs.fileno()), self._scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno()],
                env=os.environ | {k: v.replace(_SCRATCH, self._scratch) for k, v in added.items()},
                start_new_session=True,  # Ctrl-C reaches only the supervisor, which then tidies up
            )
        self._channel = Channel(ours)
        self._lifeline = cast(IO[bytes], self._keeper.stdin)
        self._printed = cast(IO[bytes], self._keeper.stdout)
        self._selector = selectors.DefaultSelector()
        self._selector.register(ours, selectors.EVENT_READ)
        self._selector.register(self._printed, selectors.EVENT_READ)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, message: Any) -> None:
        # If the process is gone, the next `receive` says why.
        with contextlib.suppress(ConnectionError):
            self._channel.send(message)

    def receive(self, timeout: float = math.inf) -> Any:
        """The next message. The limits on time and memory are enforced while waiting for it."""
        deadline = time.monotonic() + timeout
        while not self._channel.has_message():
            ended = self._keeper.poll() is not None
            if not self._read(0 if ended else _POLL_S) and ended:
                raise ProcessFailed(self._cause_of_death())
            if self._channel.has_message():
                break
            if time.monotonic() > deadline:
                raise TimedOut(f"no answer within {timeout:g} s")
            if self._max_memory is not None:
                self.check_memory(self._resident_bytes())
        return self._channel.receive()

    def check_memory(self, used: int) -> None:
        if self._max_memory is not None and used > self._max_memory:
            raise ProcessFailed(
                f"out of memory: used {used / 2**20:.0f} MiB, "
                f"over the limit of {self._max_memory / 2**20:.0f} MiB"
            )

    def close(self) -> None:
        if self._lifeline.closed:
            return
        self._lifeline.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._keeper.wait(_CLEAN_UP_S)
        finally:
            if self._keeper.returncode is None or self._keeper.returncode < 0:
                self._kill_in_place_of_keeper()
            self._selector.close()
            self._channel.connection.close()
            self._printed.close()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _kill_in_place_of_keeper(self) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._keeper.pid, signal.SIGKILL)
        self._keeper.wait()

    def _read(self, timeout: float) -> bool:
        events = self._selector.select(timeout)
        for key, _ in events:
            if key.fileobj is self._printed:
                chunk = os.read(key.fd, 1 << 16)
                self._output = (self._output + chunk)[-_OUTPUT_TAIL_BYTES:]
                still_open = bool(chunk)
            else:
                still_open = self._channel.read_some()
            if not still_open:
                self._selector.unregister(key.fileobj)
        return bool(events)

    def _resident_bytes(self) -> int:
        if not self._family or time.monotonic() > self._next_scan:
            self._next_scan = time.monotonic() + _FAMILY_SCAN_S
            with contextlib.suppress(psutil.Error):
                self._family = psutil.Process(self._keeper.pid).children(recursive=True)
        total = 0
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    def _cause_of_death(self) -> str:
        status = self._keeper.returncode
        number = -status if status < 0 else status - 128
        if number == signal.SIGKILL:
            cause = "was killed by SIGKILL, by a user or by the system when memory ran out"
        elif number in set(signal.Signals):
            cause = f"was ended by {signal.Signals(number).name} ({signal.strsignal(number)})"
        else:
            cause = f"exited with status {status} before it had finished"
        lines = self._output.decode(errors="replace").strip().splitlines()[-3:]
        last_words = f"; its last output: {' | '.join(map(str.strip, lines))}" if lines else ""
        return f"the process {cause}{last_words}"
