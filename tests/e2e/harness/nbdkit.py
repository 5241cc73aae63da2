"""An nbdkit to use as a remote backend: it logs each request, and fails them on demand.

Debian 12's nbdkit may abort when a client hangs up while several of its threads have replies to
send. A test that goes on using one after such a hang-up gives it --threads=1.
"""

import errno
import re
import signal

from .daemon import Daemon

_REQUEST = re.compile(r"connection=\d+ (\w+) id=\d+(?: offset=(\w+) count=(\w+))?")
_ABORT_AT_HANG_UP = "raw_send_socket: Assertion `sock >= 0' failed"


def shell_plugin(path, after_read=":", flush=":"):
    """Arguments for an nbdkit that serves a file, with shell commands of the test's own."""
    return ["eval", "thread_model=echo parallel", f"get_size=stat -c %s {path}", f"flush={flush}",
            f"pread=dd if={path} skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none\n"
            + after_read,
            f"pwrite=dd of={path} seek=$4 oflag=seek_bytes conv=notrunc status=none"]


def while_exists(path):
    """A shell command that waits until the file is removed."""
    return f"while test -e {path}; do sleep 0.01; done"


def gated_flushes(path):
    """Arguments for serving a file, and a gate: no flush ends while that file exists.

    It keeps writes unsynced, although ancrd syncs an idle remote by itself.
    """
    gate = path.with_name(f"{path.name}.gate")
    return shell_plugin(path, flush=while_exists(gate)), gate


class Nbdkit(Daemon):
    def __init__(self, folder, arguments, filters=(), error=errno.EIO, plain=False):
        """A `plain` one has no filters, so it neither logs nor fails."""
        super().__init__(folder)
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.request_log = folder / "requests"
        self.command = ["nbdkit", "--foreground", "--exit-with-parent", "--unix", self.socket,
                        "--pidfile", self.pidfile]
        self.command += arguments if plain else [
            *(f"--filter={name}" for name in ("log", "error", *filters)),
            *arguments, f"logfile={self.request_log}", "logappend=true",
            f"error={errno.errorcode[error]}", "error-rate=100%",
            *(f"error-{kind}-file={folder}/fail-{kind}"
              for kind in ("pread", "pwrite", "trim", "zero", "extents", "cache"))]

    def start(self):
        self.socket.unlink(missing_ok=True)
        return super().start()

    def kill(self):
        self.process.kill()
        status = self.wait(None)
        aborted_at_hang_up = status == -signal.SIGABRT and _ABORT_AT_HANG_UP in self.log
        assert status == -signal.SIGKILL or aborted_at_hang_up, (
            f"nbdkit exited with {status}\n{self.log}")

    def stop(self, status=None):
        """At once: on SIGTERM nbdkit would wait for its clients to leave."""
        self.kill()

    def fail(self, *kinds):
        """Fail every request of these kinds: pread, pwrite, trim, zero, extents, cache."""
        for kind in kinds:
            (self.folder / f"fail-{kind}").touch()

    def heal(self):
        for trigger in self.folder.glob("fail-*"):
            trigger.unlink()

    def requests(self, *kinds):
        """(kind, offset, length) as received. Kinds: Read, Write, Flush, Trim, Zero, Extents."""
        found = _REQUEST.findall(self.request_log.read_text())
        return [(kind, int(offset or "0", 16), int(length or "0", 16))
                for kind, offset, length in found if not kinds or kind in kinds]

    def count(self, *kinds):
        return len(self.requests(*kinds))
