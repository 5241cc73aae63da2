"""Remote backends: reaching an NBD server, losing it, and getting it back."""

import errno
import os
import shutil
import signal
import socket

import nbd
import pytest
from harness import KIB, MIB, nbd_error, random_bytes, run, wait_until
from harness.clients import read_all, start_read
from harness.nbdkit import gated_flushes
from harness.oracle import Oracle, assert_same
from harness.pool import listed
from harness.remote import await_state, config, latched_remote, qemu_nbd, refusal, tcp_nbdkit


def test_an_absent_server_is_named(folder):
    message = refusal(folder, f"nbd+unix:///?socket={folder}/absent")
    assert f"{folder}/absent" in message and "No such file" in message


def test_a_silent_server_is_given_up_on(folder):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri = f"nbd://127.0.0.1:{silent.getsockname()[1]}"
        assert "no answer within 200 ms" in refusal(folder, uri, "timeout = 200ms")


def test_an_unknown_export_is_named(ancrd, image, folder):
    assert "no export named 'other'" in refusal(folder, ancrd(image(MIB)).uri("other"))


def test_one_export_under_two_names_is_refused(lab, nbdkit, folder):
    local, port = nbdkit("memory", "1M"), tcp_nbdkit(lab, "memory", "1M").port
    (folder / "a link").symlink_to(local.socket)
    for first, second in [(local.uri, f"nbd+unix://?socket={folder}/a%20link"),
                          (f"nbd://127.0.0.1:{port}", f"nbd://LocalHost:{port}/")]:
        result = run("ancrd", "--run", "true", f"a={first}", f"b={second}", status=None)
        assert result.returncode and "in use" in result.stderr


@pytest.mark.parametrize("kind", ["ancrd", "nbdkit"])
def test_the_default_export_is_known_by_its_real_name(ancrd, nbdkit, image, kind):
    path = image(MIB, "real")
    backend = ancrd(path) if kind == "ancrd" else nbdkit(
        "file", path, "default-export=real", filters=["exportname"])
    uris = [f"nbd+unix:///{name}?socket={backend.socket}" for name in ("", "real")]
    for first, second in (uris, uris[::-1]):
        assert "in use" in run("ancrd", "--run", "true", f"a={first}", f"b={second}",
                               status=1).stderr
        assert "same storage" in run("ancrd", "--read-only", "--run", "true", f"a={first}",
                                     f"b={second}", status=2).stderr
        holder = ancrd(f"a={first}")
        assert "in use" in run("ancrd", "--run", "true", f"b={second}", status=1).stderr
        holder.stop()


@pytest.mark.skipif(not shutil.which("nbd-server"), reason="needs nbd-server")
def test_nbd_server_is_measured_and_found_not_to_be_durable(image, folder, free_port):
    port, pidfile = free_port(), folder / "nbd-server.pid"
    (folder / "exports").write_text(f"[generic]\nlistenaddr = 127.0.0.1\nport = {port}\n"
                                    f"[disk]\nexportname = {image(MIB)}\n")
    run("nbd-server", "-C", folder / "exports", "-p", pidfile)
    pid = int(wait_until(lambda: pidfile.exists() and pidfile.read_text()))
    try:
        source = f"far=nbd://127.0.0.1:{port}/disk"
        assert "1 MiB" in wait_until(lambda: run("ancrd", "--check", source, status=None).stdout)
        assert "not durable" in run("ancrd", "--run", "true", source).stderr
    finally:
        os.kill(pid, signal.SIGTERM)


def test_a_second_server_is_told_who_has_the_only_connection(lab, ancrd, image, folder):
    uri = qemu_nbd(lab, image(MIB)).uri
    ancrd(f"far={uri}")
    assert "in use by another ancrd" in refusal(folder, uri, "timeout = 1h")


def test_a_check_does_not_use_up_a_server_that_takes_one_client(lab, ancrd, image):
    uri = qemu_nbd(lab, image(MIB)).uri
    assert "1 MiB" in run("ancrd", "--check", f"far={uri}").stdout
    assert ancrd(f"far={uri}").connect().get_size() == MIB


@pytest.mark.parametrize("manner", ["silence", "hanging up"])
@pytest.mark.parametrize("flags", [[], ["-r"]], ids=["writable", "read-only"])
def test_a_check_beside_the_only_client_says_what_it_left_out(lab, ancrd, image, manner, flags):
    path = image(MIB)
    uri = qemu_nbd(lab, path, *flags).uri if manner == "silence" else "nbd://127.0.0.1:{}".format(
        tcp_nbdkit(lab, *flags, "--filter=limit", "file", path).port)
    client = ancrd(f"far={uri}").connect()
    result = run("ancrd", "--check", "--timeout", "1h", f"far={uri}")
    assert 'cannot check backend "far"' in result.stderr and "in use" in result.stdout
    client.pread(1, 0)


def test_a_read_only_export_is_served_read_only_by_many(ancrd, nbdkit, image):
    path = image(MIB, seed=1)
    uri = nbdkit("--readonly", "file", path).uri
    for client in [ancrd(f"far={uri}").connect() for _ in range(2)]:
        assert client.is_read_only() and read_all(client) == path.read_bytes()


def test_a_clean_restart_costs_only_a_wait_and_the_clean_blocks(ancrd, nbdkit, image, engine):
    path = image(MIB, seed=1)
    backend = nbdkit("file", path)
    server = ancrd(f"far={backend.uri}")
    client = server.connect()
    client.pwrite(b"before", 0)
    client.flush()
    client.pread(4 * KIB, 8 * KIB)

    backend.kill()
    await_state(server, "reconnecting")
    with path.open("r+b") as file:
        file.seek(8 * KIB)
        file.write(b"meanwhile")
    backend.start()
    await_state(server, "ok")
    assert client.pread(9, 8 * KIB) == b"meanwhile"
    Oracle(server, path.read_bytes()).exercise(5)
    client.flush()


def test_a_read_that_the_server_took_with_it_is_sent_again(ancrd, nbdkit, image, engine):
    path = image(MIB, seed=1)
    backend = nbdkit("file", path)
    server = ancrd(f"far={backend.uri}")
    client = server.connect()
    backend.hold()
    finish = start_read(client, 64 * KIB, 512 * KIB)
    wait_until(lambda: server.backend()["depth"] > 0, "the read to reach the backend")
    backend.kill()
    backend.start()
    assert_same(finish(), path.read_bytes()[512 * KIB:576 * KIB])


def test_a_server_that_asks_us_to_leave_can_stop(ancrd, nbdkit, image):
    backend = nbdkit("file", image(MIB))
    server = ancrd(config=config(backend.uri, "timeout = 1s", mode="passthrough"))
    client = server.connect()
    backend.process.terminate()

    def left():
        try:
            client.pread(1, 0)
        except nbd.Error as error:
            assert error.errnum == errno.EIO
        return backend.process.poll() is not None

    wait_until(left, "nbdkit to be rid of its client")
    backend.wait(None)
    backend.start()
    await_state(server, "ok")


def test_unsynced_writes_across_a_restart_fail_flushes_until_cleared(lab, image):
    server, client = latched_remote(lab, image(MIB))
    for _ in range(2):
        with nbd_error(errno.EIO):
            client.flush()
    server.ctl("clear-error", "far")
    await_state(server, "ok")
    client.flush()


def test_a_move_fails_if_its_target_loses_what_was_copied(ancrd, nbdkit, image, folder):
    """Accepting the loss of unsynced writes must not cost data that was safe on the source."""
    path, away = image(MIB, "home"), image(2 * MIB, "away")
    arguments, gate = gated_flushes(away)
    backend = nbdkit(*arguments)
    server = ancrd("--state-dir", folder / "state", image(MIB, "first"))
    server.ctl("add-backend", "home", path)
    server.ctl("add-backend", "away", backend.uri)
    server.ctl("create", "db", "1M", "--backend", "home")
    client, data = server.connect("db"), random_bytes(MIB)
    client.pwrite(data, 0, nbd.CMD_FLAG_FUA)
    server.ctl("move", "db", "--to", "away", "--rate", "32K", "--no-wait")
    gate.touch()
    moved = listed(server, "db")["move"]["moved_bytes"]
    wait_until(lambda: listed(server, "db")["move"]["moved_bytes"] > moved)
    backend.kill()
    with away.open("r+b") as file:  # It forgets the copy, which lies behind its label.
        file.seek(MIB)
        file.write(bytes(MIB))
    gate.unlink()
    backend.start()
    wait_until(lambda: server.backend("away")["latched"])
    server.ctl("clear-error", "away")
    wait_until(lambda: (listed(server, "db")["move"] or {}).get("state") != "running")
    server.ctl("drop")
    assert_same(read_all(client), data)


def test_dirty_data_outlasts_a_long_absence(ancrd, nbdkit, image):
    path, data = image(MIB), random_bytes(64 * KIB)
    backend = nbdkit("file", path)
    server = ancrd(config=config(backend.uri, "timeout = 1s", mode="writeback"))
    client = server.connect()
    client.flush()
    backend.kill()
    await_state(server, "reconnecting")
    client.pwrite(data, 0)
    with nbd_error(errno.EIO):
        client.flush()
    backend.start()
    await_state(server, "ok")
    client.flush()
    assert_same(path.read_bytes()[:len(data)], data)


def test_a_server_that_returns_with_another_size_is_not_used(ancrd, nbdkit, image):
    backend = nbdkit("file", image(MIB))
    server = ancrd(f"far={backend.uri}")
    server.connect().flush()
    backend.kill()
    image(2 * MIB)
    backend.start()
    wait_until(lambda: "instead of" in (server.backend()["fault"] or ""), "the refusal")
    assert server.backend()["state"] == "reconnecting"
    backend.kill()
    image(MIB)
    backend.start()
    await_state(server, "ok")


def test_without_librbd_a_ceph_source_says_what_to_install(folder):
    (folder / "librbd.so.1").touch()
    result = run("ancrd", "--run", "true", "rbd:pool/image", status=1,
                 env={"LD_LIBRARY_PATH": str(folder)})
    assert "install the package librbd" in result.stderr
