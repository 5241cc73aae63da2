"""Stands between a client and a Unix socket, and hangs up on both when the client sends a mark."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, target, mark):
        self.target, self.mark = str(target), mark
        self.uri = f"nbd+unix:///?socket={target}.relay"
        self.hang_ups = 0
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind(f"{target}.relay")
        self.listener.listen()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._join, args=self.listener.accept()[:1],
                                 daemon=True).start()

    def _join(self, client):
        with client, socket.socket(socket.AF_UNIX) as server:
            server.connect(self.target)
            replies = threading.Thread(target=self._copy, args=(server, client))
            replies.start()
            self._copy(client, server, watch=True)
            replies.join()

    def _copy(self, source, sink, watch=False):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if watch and self.mark and self.mark in data:
                    self.hang_ups += 1
                    break
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
