"""Healthy remote servers that are slow, strict, or lack a command, and are not blamed for it."""

import errno
import signal
import socket
import struct
import subprocess
import time

import pytest
from harness import BUILD, GIB, KIB, MIB, nbd_error, random_bytes, wait_until
from harness.clients import read_all, start_read, start_write, wait_for
from harness.nbdkit import gated_flushes, shell_plugin, while_exists
from harness.oracle import Oracle, assert_same
from harness.relay import Relay
from harness.remote import await_state, config, latched_remote
from harness.wire import ERR_UNSUP, OPTION_MAGIC

OPTION_REPLY = struct.pack(">Q", 0x3E889045565A9)
STRICT = ["blocksize-minimum=512", "blocksize-preferred=4K", "blocksize-error-policy=error"]


def test_our_own_pause_is_not_the_backends_silence(ancrd, nbdkit, image, engine):
    path = image(MIB, seed=1)
    backend = nbdkit("file", path)
    server = ancrd(config=config(backend.uri, "timeout = 2s"))
    client = server.connect()
    backend.hold()
    finish = start_read(client, KIB, 0)
    wait_until(lambda: server.backend()["depth"], "the read to reach the backend")
    server.hold()
    time.sleep(2)
    server.resume()
    assert server.backend()["state"] == "ok"
    backend.resume()
    assert_same(finish(), path.read_bytes()[:KIB])


def test_our_own_pause_does_not_end_a_handshake():
    with socket.create_server(("127.0.0.1", 0)) as listener, subprocess.Popen(
            [BUILD / "ancrd", "--timeout", "2s", "--run", "true",
             f"far=nbd://127.0.0.1:{listener.getsockname()[1]}"],
            stderr=subprocess.DEVNULL) as server, listener.accept()[0] as connection:
        server.send_signal(signal.SIGSTOP)
        time.sleep(2)
        connection.sendall(b"NBDMAGICIHAVEOPT\0\3")
        server.send_signal(signal.SIGCONT)
        option = connection.recv(20, socket.MSG_WAITALL)[12:16]
        connection.sendall(OPTION_REPLY + option + struct.pack(">II", ERR_UNSUP, 0))
        assert connection.recv(8, socket.MSG_WAITALL) == OPTION_MAGIC


def test_zeroes_and_trims_go_in_commands_that_a_slow_server_ends_in_time(ancrd, nbdkit):
    backend = nbdkit("null", "2G")
    client = ancrd(config=config(backend.uri, "timeout = 10s")).connect()
    client.zero(2 * GIB, 0)
    client.trim(2 * GIB, 0)
    for kind in ("Zero", "Trim"):
        lengths = [length for _, _, length in backend.requests(kind)]
        assert sum(lengths) == 2 * GIB and max(lengths) <= 80 * MIB


def test_zeroes_that_run_side_by_side_share_that_length(ancrd, nbdkit):
    backend = nbdkit("null", "2G")
    server = ancrd(config=config(backend.uri, "timeout = 10s"))
    client = server.connect()
    client.zero(2 * GIB, 0)
    client.flush()  # Or the idle sync could add to the depth.
    alone = backend.count("Zero")
    backend.hold()
    cookies = [client.aio_zero(256 * MIB, at) for at in range(0, 2 * GIB, 256 * MIB)]
    wait_until(lambda: server.backend()["depth"] == len(cookies))
    backend.resume()
    for cookie in cookies:
        wait_for(client, cookie)
    assert backend.count("Zero") - alone > 2 * GIB // (80 * MIB) * 3


def test_no_command_is_longer_than_the_server_says_that_it_takes(ancrd, nbdkit):
    backend = nbdkit("memory", "4M", *STRICT, "blocksize-maximum=64K", filters=["blocksize-policy"])
    client = ancrd(f"far={backend.uri}").connect()
    client.pwrite(random_bytes(4 * MIB), 0)
    client.zero(3 * MIB, 0)
    client.trim(MIB, 3 * MIB)
    client.block_status(4 * MIB, 0, lambda *answer: 0)
    assert client.pread(3 * MIB, 0) == bytes(3 * MIB)
    assert max(length for _, _, length in backend.requests()) == 64 * KIB


@pytest.mark.parametrize("policy, tail", [("error", 512), ("allow", 700)])
def test_a_size_that_is_no_multiple_of_the_block_is_served_as_far_as_it_can_be(
        ancrd, nbdkit, image, policy, tail):
    path = image(MIB + 700, seed=1)
    backend = nbdkit("file", path, *STRICT, f"blocksize-error-policy={policy}",
                     filters=["blocksize-policy"])
    server = ancrd(f"far={backend.uri}")
    assert server.connect().pread(512, MIB) == path.read_bytes()[MIB:MIB + 512]
    Oracle(server, path.read_bytes()[:MIB + tail]).exercise(20)
    assert server.backend()["state"] == "ok"
    assert ("last 188 bytes" in server.log) == (policy == "error")


def test_a_tail_is_left_out_whatever_error_refuses_it(ancrd, nbdkit):
    whole = "test $(($3 % 512)) = 0 || exit 1"
    backend = nbdkit("eval", f"get_size=echo {MIB + 700}", "block_size=echo 512 4096 1M",
                     f"pread={whole}; head -c $3 /dev/zero")
    client = ancrd(f"far={backend.uri}").connect()
    assert (client.get_size(), client.pread(512, MIB)) == (MIB + 512, bytes(512))


@pytest.mark.parametrize("bad_at_first", [False, True])
def test_an_error_in_the_tail_does_not_change_the_size_later(ancrd, nbdkit, folder, bad_at_first):
    bad = folder / "bad"
    backend = nbdkit("eval", f"get_size=echo {MIB + 700}", "block_size=echo 512 4096 1M",
                     f"pread=test -e {bad} -a $4 -gt {MIB} && exit 1; head -c $3 /dev/zero")
    if bad_at_first:
        bad.touch()
    server = ancrd(f"far={backend.uri}")
    backend.kill()
    await_state(server, "reconnecting")
    bad.unlink() if bad_at_first else bad.touch()
    backend.start()
    await_state(server, "ok")


def test_small_zeroes_run_side_by_side_under_the_least_limit(ancrd, nbdkit):
    backend = nbdkit("memory", "64M", "delay-zero=100ms", filters=["delay"])
    client = ancrd(config=config(backend.uri, "timeout = 1900ms")).connect()
    for cookie in [client.aio_zero(4 * KIB, at * MIB) for at in range(8)]:
        wait_for(client, cookie)
    log = backend.request_log.read_text()
    assert log[:log.index("...Zero")].count(" Zero ") > 1


def test_a_stored_container_that_reaches_into_a_refused_tail_still_opens(ancrd, nbdkit, image,
                                                                         folder):
    backend = nbdkit("file", image(MIB + 700), *STRICT, "blocksize-error-policy=allow",
                     filters=["blocksize-policy"])
    server = ancrd("--state-dir", folder / "state")
    server.ctl("add-backend", "far", backend.uri)
    server.ctl("create", "a", MIB + 700)
    server.stop()
    backend.command.append("blocksize-error-policy=error")
    backend.restart()
    client = server.start().connect("a")
    client.pwrite(b"x" * 512, MIB)
    assert (client.get_size(), client.pread(512, MIB)) == (MIB + 700, b"x" * 512)


@pytest.mark.parametrize("error", [errno.EINVAL, errno.ENOTSUP, errno.EOVERFLOW, errno.EPERM])
def test_a_server_may_refuse_the_optional_commands_that_it_offers(ancrd, nbdkit, image, error):
    path, refuse = image(MIB, seed=1), f"echo {errno.errorcode[error]} >&2; exit 1"
    backend = nbdkit(*shell_plugin(path), *(f"{name}={refuse}"
                                            for name in ("trim", "zero", "extents")))
    server = ancrd(f"far={backend.uri}")
    client = server.connect()
    client.trim(MIB, 0)
    client.zero(MIB, 0)
    client.block_status(MIB, 0, lambda *answer: 0)
    assert path.read_bytes() == bytes(MIB)
    assert (server.backend()["state"], server.backend()["errors"]) == ("ok", 0)


def test_writes_are_synced_before_a_server_drops_its_idle_client(ancrd, nbdkit, image):
    backend = nbdkit("file", image(MIB))
    server = ancrd(f"far={backend.uri}")
    client = server.connect()
    client.pwrite(b"nobody flushes this", 0)
    wait_until(lambda: server.backend()["flushes"], "a sync", timeout=10)
    backend.kill()
    await_state(server, "reconnecting")
    backend.start()
    await_state(server, "ok")
    client.flush()


def test_writes_made_while_latched_are_synced_after_clear_error(lab, image):
    server, client = latched_remote(lab, image(MIB))
    client.pwrite(b"kept", 0)
    flushes = server.backend()["flushes"]
    server.ctl("clear-error", "far")
    wait_until(lambda: server.backend()["flushes"] > flushes, "a sync")


def test_a_sync_that_nobody_waits_for_has_no_timeout(ancrd, nbdkit, image):
    arguments, gate = gated_flushes(image(MIB))
    backend = nbdkit(*arguments)
    server = ancrd(config=config(backend.uri, "timeout = 1s", mode="passthrough"))
    client = server.connect()
    gate.touch()
    client.pwrite(b"nobody flushes this", 0)
    wait_until(lambda: backend.count("Flush"), "the idle sync")
    time.sleep(1.5)
    assert (client.pread(6, 0), server.backend()["state"]) == (b"nobody", "ok")
    gate.unlink()


def test_a_write_outlasts_a_short_spell_of_hang_ups(ancrd, nbdkit, image):
    path, mark = image(MIB), b"hang up on this!"
    with Relay(nbdkit("--threads=1", "file", path).socket, mark) as relay:
        server = ancrd(config=config(relay.uri))
        finish = start_write(server.connect(), mark, 0)
        wait_until(lambda: relay.hang_ups > 4, "more tries")
        relay.mark = None
        finish()
        assert path.read_bytes().startswith(mark)
        server.stop()


def test_two_restarts_in_a_row_fail_no_read(ancrd, nbdkit):
    backend = nbdkit("--threads=1", "memory", "64M", "rdelay=20ms", filters=["delay"])
    client = ancrd(config=config(backend.uri, mode="passthrough")).connect()
    reads = [start_read(client, KIB, at * MIB) for at in range(32)]
    for _ in range(2):
        enough = min(backend.count("Read") + 4, len(reads))
        wait_until(lambda: backend.count("Read") >= enough)
        backend.restart()
    assert [finish() for finish in reads] == [bytes(KIB)] * len(reads)


def test_reads_of_a_server_that_always_hangs_up_share_their_wait(ancrd, nbdkit):
    backend = nbdkit("eval", "thread_model=echo serialize_requests", "get_size=echo 64M",
                     "pread=sleep 0.1; echo ESHUTDOWN >&2; exit 1")
    client = ancrd(config=config(backend.uri, "timeout = 1s", mode="passthrough")).connect()
    reads = [start_read(client, KIB, at * MIB) for at in range(24)]
    for finish in reads:
        with nbd_error(errno.EIO):
            finish()
    assert backend.request_log.read_text().count(" Connect ") < len(reads)


def test_retries_of_a_write_that_hangs_up_put_no_other_write_in_doubt(ancrd, nbdkit, image):
    mark = b"hang up on this!"
    with Relay(nbdkit("--threads=1", "file", image(MIB)).socket, mark) as relay:
        server = ancrd(config=config(relay.uri, "timeout = 1s"))
        client = server.connect()
        for turn in range(1, 4):
            with nbd_error(errno.EIO):
                client.pwrite(mark * 256, 0)
            client.pwrite(b"y" * 4 * KIB, turn * 64 * KIB)
        client.flush()
        server.stop()


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_a_write_that_makes_the_server_hang_up_fails_alone(ancrd, nbdkit, image, mode):
    path, mark = image(8 * MIB, seed=1), b"hang up on this!"
    contents = path.read_bytes()
    backend = nbdkit("--threads=1", "file", path)
    with Relay(backend.socket, mark) as relay:
        server = ancrd(config=config(relay.uri, "timeout = 2s", mode=mode))
        writer, reader = server.connect(), server.connect()
        for turn in range(4):
            hang_ups = relay.hang_ups
            finish_write = start_write(writer, mark * 256, 0, flags=turn % 2)
            offsets = range(MIB + turn * 8 * KIB, 8 * MIB, 256 * KIB)
            for at, finish in [(at, start_read(reader, KIB, at)) for at in offsets]:
                assert_same(finish(), contents[at:at + KIB])
            with nbd_error(errno.EIO):
                finish_write()
                writer.flush()
            assert relay.hang_ups > hang_ups
        assert not server.backend()["latched"]
        relay.mark = None
        writer.pwrite(mark * 256, 0)
        writer.flush()
        await_state(server, "ok")
        assert_same(read_all(reader), mark * 256 + contents[4 * KIB:])
        server.stop()


def test_a_flush_syncs_its_backends_side_by_side(ancrd, nbdkit, image, folder):
    """Neither answers until the other has been asked."""
    text = "[container both]\nmap = a b\n"
    for name, other in ["ab", "ba"]:
        (folder / f"{name}.unasked").touch()
        flush = f"rm -f {folder}/{name}.unasked; {while_exists(folder / f'{other}.unasked')}"
        backend = nbdkit(*shell_plugin(image(MIB, name), flush=flush))
        text += f"[backend {name}]\npath = {backend.uri}\ntimeout = 10s\n"
    ancrd(config=text).connect().flush()


def test_a_server_that_cannot_sync_is_named_once(ancrd, nbdkit, image, folder):
    (folder / "flushes").touch()
    backend = nbdkit(*shell_plugin(image(MIB)), f"can_flush=test -e {folder}/flushes || exit 3",
                     "can_fua=echo none")
    server = ancrd(f"far={backend.uri}")
    server.connect().flush()
    assert server.backend()["durable"] and "not durable" not in server.log

    (folder / "flushes").unlink()
    for _ in range(2):
        backend.kill()
        await_state(server, "reconnecting")
        backend.start()
        await_state(server, "ok")
    assert not server.backend()["durable"] and server.log.count("not durable") == 1

    server.restart()
    assert not server.backend()["durable"] and server.log.count("flush = true") == 2
    assert "not durable" not in ancrd("--read-only", f"far={backend.uri}").log


def test_a_server_with_only_fua_is_durable(ancrd, nbdkit, image):
    backend = nbdkit(*shell_plugin(image(MIB)), "can_flush=exit 3", "can_fua=echo native")
    server = ancrd(f"far={backend.uri}")
    server.connect().pwrite(b"data", 0)
    assert server.backend()["durable"] and "fua=1" in backend.request_log.read_text()
    backend.restart()
    server.connect().flush()
