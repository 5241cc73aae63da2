"""Backends that fail: the client hears of it, nothing is lost, and the others go on."""

import errno
import os
import resource

import nbd
import pytest
from harness import KIB, MIB, nbd_error, random_bytes, wait_until
from harness.basics import PATIENCE_S
from harness.clients import read_all, start_read, start_write
from harness.nbdkit import shell_plugin
from harness.oracle import MODES, Oracle, assert_same
from harness.remote import await_state

BLOCK = 4 * KIB
every_mode = pytest.mark.parametrize("mode", MODES)
direct_modes = pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "writeback"])


def succeeds(action):
    try:
        action()
    except nbd.Error:
        return False
    return True


@every_mode
def test_a_failed_read_reaches_the_client_and_is_not_cached(ancrd, nbdkit, image, engine, mode):
    disk = image(MIB, seed=1)
    backend = nbdkit("file", disk)
    server = ancrd("--mode", mode, f"disk={backend.uri}")
    client = server.connect()
    backend.fail("pread")
    for finish in [start_read(client, 3 * BLOCK, 100) for _ in range(4)]:
        with nbd_error(errno.EIO):
            finish()
    assert server.container()["cached_blocks"] == 0
    assert server.backend()["errors"] >= 1
    backend.heal()
    assert_same(read_all(client), disk.read_bytes())


@direct_modes
@pytest.mark.parametrize("error", [errno.EIO, errno.ENOSPC], ids=errno.errorcode.get)
def test_a_failed_write_reaches_the_client_and_is_not_cached(ancrd, nbdkit, image, mode, error):
    disk = image(MIB, seed=1)
    backend = nbdkit("file", disk, error=error)
    client = ancrd("--mode", mode, f"disk={backend.uri}").connect()
    read_all(client)
    backend.fail("pwrite", "zero")
    with nbd_error(error):
        client.pwrite(b"x" * 3 * BLOCK, 100)
    with nbd_error(error):
        client.zero(3 * BLOCK, 8 * BLOCK)
    assert_same(read_all(client), disk.read_bytes())
    backend.heal()
    client.pwrite(b"again", 0, nbd.CMD_FLAG_FUA)
    assert disk.read_bytes()[:5] == b"again"


@direct_modes
def test_a_write_that_lands_in_part_leaves_no_stale_copy(ancrd, nbdkit, image, mode):
    first, second = image(64 * KIB, "first", seed=1), image(64 * KIB, "second", seed=2)
    failing = nbdkit("file", second)
    client = ancrd("--mode", mode, config=f"""
        [backend first]
        path = first
        [backend second]
        path = {failing.uri}
        [container joined]
        map = first second
        """).connect()
    read_all(client)
    failing.fail("pwrite")
    with nbd_error(errno.EIO):
        client.pwrite(b"x" * 64 * KIB, 32 * KIB)
    assert_same(read_all(client), first.read_bytes() + second.read_bytes())


@pytest.mark.parametrize("error", [errno.EIO, errno.ENOSPC], ids=errno.errorcode.get)
def test_dirty_data_is_kept_until_the_backend_takes_it(ancrd, nbdkit, image, engine, error):
    disk, data = image(MIB), random_bytes(16 * BLOCK)
    backend = nbdkit("file", disk, error=error)
    server = ancrd("--mode", "writeback", "--cache", "256K", f"sick={backend.uri}")
    client = server.connect()
    backend.fail("pwrite")
    client.pwrite(data, 0)
    for _ in range(3):
        with nbd_error(error):
            client.flush()
    assert os.strerror(error) in server.ctl("flush", status=1).stderr
    assert_same(read_all(client), data.ljust(MIB, b"\0"))
    assert server.container()["dirty_blocks"] == 16
    backend.heal()
    wait_until(lambda: succeeds(client.flush), "flushes to succeed by themselves")
    assert disk.read_bytes()[:len(data)] == data


def test_the_cleaner_retries_by_itself(ancrd, nbdkit, image):
    disk = image(MIB)
    backend = nbdkit("file", disk)
    server = ancrd("--mode", "writeback", "--dirty-age", "10ms", f"disk={backend.uri}")
    backend.fail("pwrite")
    server.connect().pwrite(b"x" * BLOCK, 0)
    wait_until(lambda: backend.count("Write") >= 2, "a second try")
    backend.heal()
    wait_until(lambda: server.container()["dirty_blocks"] == 0)
    assert disk.read_bytes()[:BLOCK] == b"x" * BLOCK


def test_a_shutdown_that_loses_dirty_data_says_so(ancrd, nbdkit):
    backend = nbdkit("memory", "1M")
    server = ancrd("--mode", "writeback", config=f"""
        [backend remote]
        path = {backend.uri}
        timeout = 1s
        [container precious]
        map = remote
        """)
    backend.fail("pwrite")
    server.connect().pwrite(b"x" * BLOCK, 0)
    before = len(server.log)
    server.stop(status=1)
    assert "precious" in server.log[before:]


def test_a_shutdown_saves_what_the_working_backends_will_take(ancrd, nbdkit, image):
    disk, backend = image(MIB), nbdkit("memory", "16M")
    server = ancrd("--mode", "writeback", "--cache", "64M", config=f"""
        [backend sick]
        path = {backend.uri}
        [backend well]
        path = disk
        [container joined]
        map = sick well
        """)
    client = server.connect()
    backend.fail("pwrite")
    for offset in range(0, 16 * MIB, 2 * BLOCK):
        client.pwrite(b"x" * BLOCK, offset)
    assert not succeeds(client.flush)
    client.pwrite(b"saved", 16 * MIB)
    server.stop(status=1)
    assert disk.read_bytes()[:5] == b"saved"


def test_a_fault_shows_in_stats_and_once_in_the_log(ancrd, nbdkit):
    backend = nbdkit("memory", "1M")
    server = ancrd(f"sick={backend.uri}")
    client, before = server.connect(), len(server.log)
    backend.fail("pread")
    for block in range(50):
        with nbd_error(errno.EIO):
            client.pread(BLOCK, 2 * block * BLOCK)
    assert server.backend()["errors"] >= 50
    line, = server.log[before:].splitlines()
    assert "sick" in line and os.strerror(errno.EIO) in line
    backend.heal()
    client.pread(BLOCK, 0)
    assert server.backend()["state"] == "ok"


@every_mode
def test_a_failed_sync_fails_flushes_until_it_is_cleared(ancrd, nbdkit, image, folder, mode):
    backend = nbdkit(*shell_plugin(image(MIB), flush=f"! rm {folder}/armed 2>/dev/null"))
    server = ancrd("--mode", mode, f"disk={backend.uri}")
    client = server.connect()
    client.pwrite(b"x" * BLOCK, 0)
    (folder / "armed").touch()
    for flush in (client.flush, client.flush, server.connect().flush,
                  lambda: client.pwrite(b"y" * BLOCK, BLOCK, nbd.CMD_FLAG_FUA)):
        with nbd_error(errno.EIO):
            flush()
    assert "clear-error" in server.ctl("flush", status=1).stderr
    assert server.backend()["state"] == "failed"
    server.ctl("clear-error", "disk")
    client.flush()
    assert server.backend()["state"] == "ok"


def sick_and_well(backend, timeout):
    return f"""
        [backend sick]
        path = {backend.uri}
        timeout = {timeout}
        [container sick]
        map = sick
        [backend well]
        path = disk
        [container well]
        map = well
        """


def test_a_hang_becomes_errors_and_then_heals(ancrd, nbdkit, image, engine):
    image(MIB)
    backend = nbdkit("--threads=1", "pattern", "1M")
    server = ancrd(config=sick_and_well(backend, "500ms"))
    client = server.connect("sick")
    cached = client.pread(BLOCK, 100 * BLOCK)
    backend.hold()
    for block in 10, 20:
        with nbd_error(errno.EIO):
            client.pread(BLOCK, block * BLOCK)
    assert server.backend("sick")["state"] in ("failed", "reconnecting")
    assert client.pread(BLOCK, 100 * BLOCK) == cached
    backend.resume()
    await_state(server, "ok", "sick")
    assert client.pread(8, 10 * BLOCK) == (10 * BLOCK).to_bytes(8, "big")


def test_a_queue_that_outlasts_the_timeout_is_no_hang(ancrd, nbdkit, image):
    image(MIB)
    backend = nbdkit("--threads=1", "memory", "1M", "rdelay=60ms", filters=["delay"])
    client = ancrd(config=sick_and_well(backend, "3s")).connect("sick")
    for finish in [start_read(client, BLOCK, 2 * block * BLOCK) for block in range(60)]:
        finish()


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_a_hung_backend_holds_up_no_other_container(ancrd, nbdkit, image, engine, mode):
    """Even with all the dirty data that it can hold, and a queue of requests."""
    disk, backend = image(MIB, seed=1), nbdkit("memory", "8M")
    server = ancrd("--mode", mode, "--cache", "256K", config=sick_and_well(backend, "600s"))
    stuck = server.connect("sick")
    backend.hold()
    finishes = [start_write(stuck, b"x" * 4 * BLOCK, at * 8 * BLOCK) for at in range(32)]
    finishes += [start_read(stuck, BLOCK, 4 * MIB + at * 2 * BLOCK) for at in range(16)]
    oracle = Oracle(server, disk.read_bytes(), "well")
    oracle.exercise(50)
    server.ctl("flush", "well")
    assert_same(disk.read_bytes(), oracle.expected)
    backend.resume()
    for finish in finishes:
        finish()


def test_a_cleaner_stuck_behind_a_hung_request_holds_up_no_other(ancrd, nbdkit, image):
    disk, backend = image(MIB), nbdkit("memory", "64M")
    server = ancrd("--mode", "writeback", "--cache", "256M", config=sick_and_well(backend, "600s"))
    stuck, well = server.connect("sick"), server.connect("well")
    for offset in range(0, 40 * MIB, MIB):
        stuck.pwrite(bytes(MIB), offset)
    backend.hold()
    stuck.aio_trim(64 * MIB, 0)
    stuck.aio_flush()
    wait_until(lambda: server.backend("sick")["depth"])
    well.pwrite(b"x" * BLOCK, 0)
    server.ctl("flush", "well", timeout=PATIENCE_S)
    assert disk.read_bytes()[:BLOCK] == b"x" * BLOCK


def test_many_hung_backends_hold_up_no_other(ancrd, nbdkit, image):
    """One host with twelve exports."""
    disk, backend = image(MIB), nbdkit("null", "8M")
    names = [f"sick{number}" for number in range(12)]
    server = ancrd("--mode", "writeback", "--cache", "256M", config=sick_and_well(backend, "600s")
                   + "".join(f"""
        [backend {name}]
        path = nbd+unix:///{name}?socket={backend.socket}
        timeout = 600s
        [container {name}]
        map = {name}
        """ for name in names))
    backend.hold()
    clients = [server.connect(name) for name in names]
    for client in clients:
        client.pwrite(bytes(5 * MIB), 0)
        client.aio_flush()
    server.connect("well").pwrite(b"x" * MIB, 0)
    server.ctl("flush", "well", timeout=PATIENCE_S)
    assert disk.read_bytes() == b"x" * MIB
    server.ctl("drop", "well")
    server.ctl("prewarm", "well", timeout=PATIENCE_S)


def test_a_failing_backend_harms_no_other_container(ancrd, nbdkit, image):
    disk, backend = image(MIB, seed=1), nbdkit("memory", "8M")
    server = ancrd("--mode", "writeback", "--cache", "256K", config=sick_and_well(backend, "1s"))
    doomed = server.connect("sick")
    backend.fail("pwrite")
    taken = [at for at in range(0, MIB, 2 * BLOCK)
             if succeeds(lambda: doomed.pwrite(b"x" * BLOCK, at))]
    assert 0 < len(taken) <= 32
    oracle = Oracle(server, disk.read_bytes(), "well")
    oracle.exercise(50)
    server.ctl("flush", "well")
    backend.heal()
    wait_until(lambda: succeeds(doomed.flush))
    server.ctl("drop")
    assert all(doomed.pread(BLOCK, at) == b"x" * BLOCK for at in taken)


@pytest.mark.parametrize("new_size", [512 * KIB, 512 * KIB + 100])
def test_what_a_file_has_lost_reads_as_an_error_not_as_zeroes(ancrd, image, engine, new_size):
    disk = image(MIB, seed=1)
    server = ancrd(disk)
    client = server.connect()
    os.truncate(disk, new_size)
    for offset in 508 * KIB, 512 * KIB, 900 * KIB:
        with nbd_error(errno.EIO):
            client.pread(2 * BLOCK, offset)
    assert client.pread(BLOCK, BLOCK) == disk.read_bytes()[BLOCK:2 * BLOCK]
    assert server.backend()["errors"] >= 3
    server.stop(status=1)


def test_a_write_does_not_paper_over_a_file_that_shrank(ancrd, image, engine):
    """Growing the file again would turn the lost range into a hole that reads as zeroes."""
    disk = image(MIB, seed=1)
    server = ancrd(disk)
    client = server.connect()
    os.truncate(disk, 512 * KIB)
    with nbd_error(errno.EIO):
        client.pwrite(b"x" * BLOCK, MIB - BLOCK)
    assert disk.stat().st_size == 512 * KIB
    assert "shrunk" in server.log
    server.kill()


def test_dirty_data_waits_for_a_shrunken_file_to_have_its_size_back(ancrd, image, engine):
    disk = image(MIB, seed=1)
    server = ancrd("--mode", "writeback", disk)
    client = server.connect()
    read_all(client)
    os.truncate(disk, 512 * KIB)
    assert not succeeds(client.flush)
    client.pwrite(b"x" * BLOCK, MIB - BLOCK)
    assert not succeeds(client.flush)
    os.truncate(disk, MIB)
    client.flush()
    assert server.backend()["state"] == "ok"
    assert disk.read_bytes()[-BLOCK:] == b"x" * BLOCK
    assert_same(read_all(client), disk.read_bytes())


def test_a_shrunken_file_that_is_only_read_recovers_too(ancrd, image):
    disk = image(MIB, seed=1)
    server = ancrd("--read-only", disk)
    client = server.connect()
    os.truncate(disk, 512 * KIB)
    assert not succeeds(lambda: client.pread(BLOCK, 600 * KIB))
    client.pread(BLOCK, 0)
    assert server.backend()["state"] == "failed"
    image(MIB, seed=2)
    client.pread(BLOCK, 600 * KIB)
    assert server.backend()["state"] == "ok"
    assert_same(read_all(client), disk.read_bytes())


def test_unsynced_writes_to_a_file_that_shrank_fail_flushes_until_cleared(ancrd, image):
    disk = image(MIB)
    server = ancrd(disk)
    client = server.connect()
    client.pwrite(b"x" * BLOCK, MIB - BLOCK)
    os.truncate(disk, 512 * KIB)
    assert not succeeds(lambda: client.pread(BLOCK, 600 * KIB))
    os.truncate(disk, MIB)
    assert not succeeds(client.flush)
    server.ctl("clear-error", "disk")
    client.flush()


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_a_short_write_to_a_file_is_not_taken_for_a_whole_one(ancrd, image, engine, mode):
    """The limit on file size cuts the write short, and refuses the rest with EFBIG."""
    disk, data = image(MIB), random_bytes(128 * KIB)
    server = ancrd("--mode", mode, disk)
    client = server.connect()
    _, most = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (512 * KIB, most))
    with nbd_error(errno.ENOSPC):
        client.pwrite(data, 448 * KIB)
        client.flush()
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (most, most))
    client.pwrite(data, 448 * KIB)
    wait_until(lambda: succeeds(client.flush))
    assert_same(disk.read_bytes()[448 * KIB:576 * KIB], data)
