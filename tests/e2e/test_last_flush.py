"""A stop, or `ancrctl flush`, writes every dirty block that some storage will take."""

import errno
import os

import pytest
from harness import GIB, KIB, MIB, nbd_error, random_bytes, wait_until
from harness.oracle import assert_same

BLOCK = 4 * KIB
LAZY = ("--mode", "writeback", "--dirty-age", "3600s", "--cache", "64M")


def write_scattered(client, offset, blocks):
    """Every other block. Returns what the range should hold."""
    for block in range(blocks):
        client.pwrite(b"x" * BLOCK, offset + 2 * block * BLOCK)
    return (b"x" * BLOCK + bytes(BLOCK)) * blocks


def test_a_stop_outlasts_a_brief_refusal_on_a_slow_disk(ancrd, nbdkit, image):
    disk = image(8 * GIB)
    backend = nbdkit("file", disk)
    server = ancrd(*LAZY, config=f"""
        [backend disk]
        path = {backend.uri}
        emulate = hdd
        [container disk]
        map = disk
        """)
    client = server.connect()
    offsets = range(0, 8 * GIB, 12 * MIB)
    for offset in offsets:
        client.pwrite(b"x" * BLOCK, offset)
    backend.fail("pwrite")
    server.process.terminate()
    wait_until(lambda: backend.count("Write") > 1)
    backend.heal()
    server.wait()
    with disk.open("rb") as file:
        assert all(os.pread(file.fileno(), BLOCK, at) == b"x" * BLOCK for at in offsets)


def test_a_stop_waits_for_a_remote_to_return(ancrd, nbdkit, image):
    disk = image(MIB)
    backend = nbdkit("file", disk)
    server = ancrd(*LAZY, f"disk={backend.uri}")
    expected = write_scattered(server.connect(), 0, 100)
    backend.kill()
    server.process.terminate()
    wait_until(lambda: "left to write" in server.log)
    backend.start()
    server.wait()
    assert_same(disk.read_bytes()[:len(expected)], expected)


def test_a_stop_retries_a_flush_that_fails_late(ancrd, nbdkit, image):
    disk = image(MIB)
    backend = nbdkit("file", disk)
    server = ancrd(*LAZY, f"disk={backend.uri}")
    expected = write_scattered(server.connect(), 0, 1)
    backend.fail("pwrite")
    backend.hold()
    server.process.terminate()
    wait_until(lambda: "left to write" in server.log)
    backend.resume()
    wait_until(lambda: backend.count("Write") > 30, "more writes than one sweep makes")
    backend.heal()
    server.wait()
    assert_same(disk.read_bytes()[:len(expected)], expected)


@pytest.mark.parametrize("way", ["stop", "flush", "age"])
def test_a_broken_backend_costs_its_neighbours_nothing(ancrd, nbdkit, image, way):
    disks = [image(8 * MIB, name) for name in ("slow", "good")]
    slow = nbdkit("--threads=1", "file", disks[0], "wdelay=10ms", filters=["delay"])
    broken = nbdkit("--threads=1", "memory", "24M")
    server = ancrd(*LAZY, config=f"""
        [backend slow]
        path = {slow.uri}
        [backend broken]
        path = {broken.uri}
        [backend good]
        path = good
        [container joined]
        map = slow broken good
        """)
    client = server.connect()
    broken.fail("pwrite")
    expected = write_scattered(client, 0, 50)
    write_scattered(client, 8 * MIB, 3000)
    write_scattered(client, 32 * MIB, 50)
    if way == "stop":
        server.stop(status=1)
    else:
        if way == "flush":
            server.ctl("flush", status=1)
        else:
            server.ctl("set", "cache.dirty-age=1ms")
            wait_until(lambda: server.container()["dirty_blocks"] == 3000)
        server.kill()
    for disk in disks:
        assert_same(disk.read_bytes()[:len(expected)], expected)


@pytest.mark.parametrize("block_size", ["4K", "1M"])
def test_an_unwritable_sector_costs_only_itself(ancrd, nbdkit, image, block_size):
    disk, data, bad = image(2 * MIB), random_bytes(2 * MIB), 300 * KIB + 512
    backend = nbdkit("file", disk, f"protect={bad}-{bad + 511}", filters=["protect"])
    server = ancrd(*LAZY, "--block-size", block_size, f"disk={backend.uri}")
    server.connect().pwrite(data, 0)
    server.ctl("flush", status=1)
    server.kill()
    assert_same(disk.read_bytes(), data[:bad] + bytes(512) + data[bad + 512:])


def test_no_write_to_a_missing_backend_is_acknowledged(ancrd, image, folder):
    disk = image(MIB)
    server = ancrd(*LAZY, "--state-dir", folder / "state", config="""
        [backend pool]
        path = disk
        optional = yes
        """)
    server.ctl("create", "db", "512K")
    server.stop()
    disk.unlink()
    server.start()
    assert server.backend()["state"] == "missing"
    with nbd_error(errno.EIO):
        server.connect("db").pwrite(b"x" * BLOCK, 0)
    assert server.container()["dirty_blocks"] == 0
