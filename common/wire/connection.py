"""The operating system's view of a connection that ZeroMQ owns: is it still open, and what has it carried?"""

import contextlib
import os
import socket
import struct
import sys

from common.wire.traffic import HEADER_BYTES

# Linux's struct tcp_info: state, bytes_received, segs_out, segs_in, bytes_sent, bytes_retrans.
_TCP_INFO = struct.Struct("=B127xQII56xQQ")
_STATES_AFTER_PEERS_FIN = (8, 9, 11)


class Connection:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._inode = _inode(descriptor)
        self._copy: socket.socket | None = None
        self._last: tuple[int, int, int, int] | None = None

    def is_open(self) -> bool:
        """ZeroMQ closes the descriptor when the peer goes, and its number may then be another peer's."""
        return self._inode is not None and _inode(self.descriptor) == self._inode

    def hold(self) -> None:
        """Keeps the counters readable past a disconnect. The connection cannot close until `release`."""
        if sys.platform == "linux" and self._copy is None:
            with contextlib.suppress(OSError):
                self._copy = socket.socket(fileno=os.dup(self.descriptor))
            if self._copy and _inode(self._copy.fileno()) != self._inode:
                self._copy.close()
                self._copy = None

    def release(self) -> None:
        if self._copy:
            self.read()
            self._copy.close()
            self._copy = None

    def read(self) -> tuple[int, int, int, int] | None:
        if self._copy:
            try:
                info = _TCP_INFO.unpack(self._copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))
            except (OSError, struct.error):  # not TCP, or a kernel before 4.19
                return None
            state, received, segments_out, segments_in, sent, resent = info
            received -= state in _STATES_AFTER_PEERS_FIN  # A FIN counts as a byte.
            self._last = (
                received,
                received + HEADER_BYTES * segments_in,
                sent - resent,
                sent + HEADER_BYTES * segments_out,
            )
        return self._last


def _inode(descriptor: int) -> int | None:
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None
