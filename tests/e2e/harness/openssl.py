"""A TLS client that can update its keys, which Python's ssl module cannot."""

import ctypes

_ssl = ctypes.CDLL("libssl.so.3")
for _maker in _ssl.TLS_client_method, _ssl.SSL_CTX_new, _ssl.SSL_new:
    _maker.restype = ctypes.c_void_p


class TlsSocket:
    """Wraps a connected socket, with as much of its interface as wire.Client uses."""

    def __init__(self, plain):
        plain.setblocking(True)
        self.plain = plain
        context = ctypes.c_void_p(_ssl.SSL_CTX_new(ctypes.c_void_p(_ssl.TLS_client_method())))
        self.session = ctypes.c_void_p(_ssl.SSL_new(context))
        _ssl.SSL_CTX_free(context)
        _ssl.SSL_set_fd(self.session, plain.fileno())
        assert _ssl.SSL_connect(self.session) == 1

    def update_keys(self, ask_peer):
        assert _ssl.SSL_key_update(self.session, int(ask_peer)) == 1
        assert _ssl.SSL_do_handshake(self.session) == 1

    def sendall(self, data):
        assert _ssl.SSL_write(self.session, data, len(data)) == len(data)

    def recv_into(self, view):
        buffer = (ctypes.c_char * len(view)).from_buffer(view)
        return max(_ssl.SSL_read(self.session, buffer, len(view)), 0)

    def close(self):
        _ssl.SSL_free(self.session)
        self.session = None
        self.plain.close()
