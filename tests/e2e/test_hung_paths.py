"""A backend or a state directory that does not answer holds up nothing else."""

import contextlib
import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import MIB, ROOT, run, wait_until
from harness.control import Control
from harness.nbdkit import shell_plugin, while_exists
from harness.pool import CONFIG


@pytest.fixture(scope="module")
def hanging(tmp_path_factory):
    """The environment of a server whose paths can be hung."""
    library = tmp_path_factory.mktemp("preload") / "hang.so"
    run("cc", "-shared", "-fPIC", "-o", library, ROOT / "tests/e2e/preload/hang_paths.c")
    return {**os.environ, "LD_PRELOAD": str(library), "ASAN_OPTIONS": "verify_asan_link_order=0"}


def hang(path):
    """Until the file that this returns is removed."""
    gate = path.with_name(f"{path.name}.hangs")
    gate.touch()
    return gate


def wait_until_stuck(path):
    wait_until(path.with_name(f"{path.name}.waits").exists, f"a call to hang on {path}")


def states(server):
    return {each["name"]: each["state"] for each in server.stats()["backends"]}


def test_adding_a_hung_path_holds_up_no_client_no_later_change_and_no_stop(ancrd, image, hanging):
    hung, healthy = image(MIB, "hung"), image(MIB, "healthy")
    server = ancrd("--timeout", "1s", image(MIB), env=hanging)
    hang(hung)
    with Control(server) as control:
        control.send("add-backend", name="hung", source=str(hung))
        wait_until_stuck(hung)
        assert server.connect().pread(4096, 0) == bytes(4096)
        server.ctl("add-backend", "healthy", healthy)
        assert "no answer within" in str(control.receive())
    assert states(server) == {"disk": "ok", "healthy": "ok"}
    server.stop()


def test_a_path_that_answers_too_late_is_let_go(ancrd, image, hanging):
    late = image(MIB, "late")
    server = ancrd("--timeout", "1s", image(MIB), env=hanging)
    gate = hang(late)
    assert "no answer within" in server.ctl("add-backend", "late", late, status=1).stderr
    gate.unlink()
    wait_until(lambda: not server.ctl("add-backend", "late", late, status=None).returncode)


def test_adding_a_backend_does_not_look_at_the_paths_of_the_others(ancrd, image, hanging):
    disk = image(MIB)
    server = ancrd(disk, env=hanging)
    gate = hang(disk)
    server.ctl("add-backend", "healthy", image(MIB, "healthy"), timeout=10)
    gate.unlink()


def test_the_server_starts_without_an_optional_path_that_hangs(ancrd, image, hanging):
    hang(image(MIB, "hung"))
    image(MIB, "healthy")
    server = ancrd(env=hanging, config="[backend hung]\npath = hung\noptional = yes\ntimeout = 1s\n"
                                       "[backend healthy]\npath = healthy\n")
    assert states(server) == {"hung": "missing", "healthy": "ok"}
    assert "no answer within" in server.log
    server.ctl("add-backend", "more", image(MIB, "more"))


def test_silent_backends_are_waited_for_side_by_side(ancrd, folder):
    with ThreadPoolExecutor() as background, contextlib.ExitStack() as sockets:
        listeners, config = [], ""
        for number in range(8):
            listeners.append(sockets.enter_context(socket.socket(socket.AF_UNIX)))
            listeners[-1].bind(f"{folder}/{number}.sock")
            listeners[-1].listen()
            config += (f"[backend b{number}]\npath = nbd+unix:///?socket={folder}/{number}.sock\n"
                       "optional = yes\ntimeout = 60s\n")
        starting = background.submit(ancrd, config=config)
        wait_until(lambda: len(select.select(listeners, [], [], 0)[0]) == 8, "eight connections")
    assert list(states(starting.result()).values()) == ["missing"] * 8


def test_backends_that_answer_no_read_are_waited_for_side_by_side(ancrd, nbdkit, image, folder):
    gate = folder / "gate"
    gate.touch()
    remotes = [nbdkit(*shell_plugin(image(MIB, name), while_exists(gate))) for name in "abc"]
    config = "".join(f"[backend b{number}]\npath = {remote.uri}\ntimeout = 60s\n"
                     for number, remote in enumerate(remotes))
    with ThreadPoolExecutor() as background:
        starting = background.submit(ancrd, config=config)
        try:
            wait_until(lambda: all(remote.count("Read") for remote in remotes), "a read of each")
        finally:
            gate.unlink()
    assert list(states(starting.result()).values()) == ["ok"] * 3


@pytest.fixture
def flags_hung(ancrd, image, folder, hanging):
    """A write-back server that has met a hung state directory in a write, and what frees that."""
    image(MIB, "hdd"), image(MIB, "ssd")
    server = ancrd("--mode", "writeback", "--dirty-age", "1h", env=hanging,
                   config=CONFIG + "[container a]\nmap = hdd\n")
    gate = hang(folder / "state/dirty-flags")
    server.connect().pwrite(b"1" * 4096, 0)
    yield server, gate
    gate.unlink(missing_ok=True)


def test_writes_go_through_while_a_crash_could_not_be_reported(flags_hung, folder):
    server, gate = flags_hung
    assert (folder / "hdd").read_bytes()[:4096] == b"1" * 4096
    assert not server.container()["dirty_blocks"]
    gate.unlink()
    wait_until(lambda: "up to date again" in server.log)
    client = server.connect()
    wait_until(lambda: client.pwrite(b"2" * 4096, 0) or server.container()["dirty_blocks"])
    server.kill()
    assert "a crash may have lost writes" in server.start().log


def test_a_hung_state_directory_does_not_keep_the_server_from_stopping(flags_hung):
    server, _ = flags_hung
    server.stop()
    assert "the state directory does not answer" in server.log


def test_the_server_stops_if_the_state_directory_first_hangs_in_its_last_write(
        ancrd, image, folder, hanging):
    image(MIB, "hdd"), image(MIB, "ssd")
    server = ancrd(env=hanging, config=CONFIG + "[container a]\nmap = hdd\n")
    hang(folder / "state/dirty-flags")
    server.stop()
    assert "the state directory does not answer" in server.log
