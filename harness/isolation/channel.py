"""Pickled messages over a socket pair, between two processes of one run."""

import pickle
import socket
import struct
from typing import Any

_LENGTH = struct.Struct("!Q")
_CHUNK_BYTES = 1 << 20


class Channel:
    """Unlike multiprocessing's connections, this one can be read a piece at a time, so that a
    sender which freezes in mid-message cannot block whoever enforces its time limit."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._buffer = bytearray()

    def send(self, message: Any) -> None:
        payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.connection.sendall(_LENGTH.pack(len(payload)))
        self.connection.sendall(payload)

    def receive(self) -> Any:
        while not self.has_message():
            if not self.read_some():
                raise EOFError
        end = self._message_end()
        message = pickle.loads(self._buffer[_LENGTH.size : end])
        del self._buffer[:end]
        return message

    def read_some(self) -> bool:
        """Read what has arrived. False once the other side has closed."""
        try:
            chunk = self.connection.recv(_CHUNK_BYTES)
        except ConnectionResetError:
            return False
        self._buffer += chunk
        return bool(chunk)

    def has_message(self) -> bool:
        return len(self._buffer) >= _LENGTH.size and len(self._buffer) >= self._message_end()

    def _message_end(self) -> int:
        return _LENGTH.size + int(_LENGTH.unpack_from(self._buffer)[0])
