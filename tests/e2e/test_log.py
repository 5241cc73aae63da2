"""A log that nobody reads holds up neither clients nor the stop."""

import contextlib
import fcntl
import os
import pty
import re
import socket
import subprocess
import termios

import pytest
from harness import MIB, wait_until, wire
from harness.control import Control


def fill(writer):
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, True)


def full_pipe():
    reader, writer = os.pipe()
    fill(writer)
    return reader, writer


def full_socket():
    reader, writer = (end.detach() for end in socket.socketpair())
    fill(writer)
    return reader, writer


def stopped_terminal():
    reader, writer = pty.openpty()
    termios.tcflow(writer, termios.TCOOFF)
    return reader, writer


@contextlib.contextmanager
def logging_to(server, ends):
    """Starts the server, and gives the end from which its log can be read."""
    reader, writer = ends
    with open(reader, "rb") as log:
        server.process = subprocess.Popen(list(map(str, server.command)), stdout=writer,
                                          stderr=writer)
        wait_until(server.pidfile.exists)
        assert not fcntl.fcntl(writer, fcntl.F_GETFL) & os.O_NONBLOCK
        os.close(writer)
        yield log


@pytest.mark.parametrize("blocked", [full_pipe, full_socket, stopped_terminal])
def test_the_server_serves_and_stops_while_its_log_is_blocked(ancrd, image, blocked):
    server = ancrd(image(MIB), start=False)
    with logging_to(server, blocked()):
        rude = wire.Client(server.socket).go()
        rude.send(bytes(28))
        assert rude.is_hung_up()
        assert server.connect().pread(1, 0) == b"\0"
        server.stop()


def test_a_late_reader_gets_the_last_words_and_a_count_of_what_was_dropped(ancrd, image):
    name, lines = "n" * 250, 4500
    server = ancrd(f"{name}={image(MIB)}", start=False)
    with logging_to(server, full_pipe()) as log:
        with Control(server) as control:
            for _ in range(lines):
                control.call("set", assignments=[f"{name}.priority=2"])
        server.process.terminate()
        wait_until(lambda: not server.socket.exists())
        text = log.read().decode()
    server.wait()
    dropped = int(re.search(r"dropped (\d+) log lines", text)[1])
    assert 0 <= dropped + text.count(".priority=2") - lines < 5
    assert "stopping on SIGTERM" in text
