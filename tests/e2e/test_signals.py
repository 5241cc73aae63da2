"""No signal but a fault or SIGKILL costs dirty data."""

import signal

import pytest
from harness import MIB, random_bytes, run

STOPPING = [signal.SIGQUIT, signal.SIGXCPU, signal.SIGPWR]
IGNORED = [signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM, signal.SIGVTALRM, signal.SIGPROF,
           signal.SIGIO, signal.SIGPIPE, signal.SIGXFSZ, signal.SIGSTKFLT,
           *range(signal.SIGRTMIN, signal.SIGRTMAX + 1)]
DATA = random_bytes(MIB)


def default_actions():
    for number in [signal.SIGINT, signal.SIGTERM, *STOPPING, *IGNORED]:
        signal.signal(number, signal.SIG_DFL)


@pytest.fixture
def dirty(ancrd, image):
    server = ancrd("--mode", "writeback", image(MIB), preexec_fn=default_actions)
    server.client = server.connect()
    server.client.pwrite(DATA, 0)
    assert server.container()["dirty_blocks"]
    return server


@pytest.mark.parametrize("number", STOPPING)
def test_a_warning_of_the_end_is_a_clean_stop(dirty, folder, number):
    dirty.process.send_signal(number)
    dirty.wait()
    assert (folder / "disk").read_bytes() == DATA


def test_other_signals_are_ignored(dirty, folder):
    for number in IGNORED:
        dirty.process.send_signal(number)
    assert dirty.connect().pread(MIB, 0) == DATA
    dirty.stop()
    assert (folder / "disk").read_bytes() == DATA


def test_a_command_gets_the_signals_as_the_server_got_them(image):
    def like_nohup():
        default_actions()
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    show = "grep -E '^Sig(Ign|Blk)' /proc/self/status"
    assert (run("ancrd", image(MIB), "--run", show, preexec_fn=like_nohup).stdout ==
            run("sh", "-c", show, preexec_fn=like_nohup).stdout)
