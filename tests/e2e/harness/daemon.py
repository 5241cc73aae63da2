"""A background program that writes a pidfile once it is ready, and can be started again."""

import os
import signal
import subprocess

from .basics import PATIENCE_S, assert_no_sanitizer_report, wait_until


class Daemon:
    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.socket = folder / "nbd.sock"
        self.pidfile = folder / "pid"
        self.logfile = folder / "log"
        self.logfile.touch()
        self.command = []
        self.popen_options = {}
        self.process = None

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        """All that it has printed, over all its starts."""
        return self.logfile.read_text(errors="replace")

    def start(self):
        assert self.process is None
        self.pidfile.unlink(missing_ok=True)
        with self.logfile.open("ab") as log:
            self.process = subprocess.Popen(
                [str(word) for word in self.command], stdin=subprocess.DEVNULL, stdout=log,
                stderr=log, **self.popen_options)
        wait_until(self._ready, f"{self.command[0]} to start")
        return self

    def _ready(self):
        if self.process.poll() is not None:
            status, self.process = self.process.returncode, None
            raise AssertionError(f"{self.command} exited with {status}\n{self.log}")
        return self.pidfile.exists() and self.pidfile.stat().st_size > 0

    def wait(self, status=0):
        """Wait for it to end, and assert its exit status (None accepts any)."""
        process, self.process = self.process, None
        try:
            process.wait(PATIENCE_S)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"{self.command[0]} did not end\n{self.log}") from None
        finally:
            process.kill()
        assert_no_sanitizer_report(self.log)
        assert status in (None, process.returncode), (
            f"{self.command[0]} exited with {process.returncode}, not {status}\n{self.log}")
        return process.returncode

    def stop(self, status=0):
        self.process.terminate()
        self.resume()
        return self.wait(status)

    def kill(self):
        self.process.kill()
        self.wait(-signal.SIGKILL)

    def restart(self):
        """Stop it cleanly if it runs, and start it with the same command and paths."""
        if self.process:
            self.stop()
        return self.start()

    def hold(self):
        """Freeze it, so that it answers nothing until resume()."""
        self.process.send_signal(signal.SIGSTOP)
        wait_until(self._all_threads_stopped, f"{self.command[0]} to freeze")

    def _all_threads_stopped(self):
        threads = os.listdir(f"/proc/{self.pid}/task")
        return all(self._status(f"task/{thread}/status", "State") in ("T", None)
                   for thread in threads)

    def resume(self):
        """Thaw it if it is frozen. A SIGCONT during its exit would cancel the SIGSTOP with which
        LeakSanitizer halts the threads, and leave it spinning for ever."""
        if self._status("status", "State") == "T":
            self.process.send_signal(signal.SIGCONT)

    def memory_bytes(self, field="VmRSS"):
        """A line of /proc/PID/status; VmHWM is the peak."""
        return int(self._status("status", field)) * 1024

    def _status(self, file, field):
        try:
            with open(f"/proc/{self.pid}/{file}") as lines:
                return next(line.split()[1] for line in lines if line.startswith(f"{field}:"))
        except (FileNotFoundError, ProcessLookupError):
            return None
