"""Write-back: how much stays dirty and for how long, and the ways to make it clean."""

import contextlib
import random
import subprocess

import nbd
import pytest
from harness import KIB, MIB, random_bytes, wait_until
from harness.clients import read_all
from harness.oracle import assert_same

BLOCK = 4 * KIB
# Nothing is written until a limit or a command calls for it.
LAZY = ("--mode", "writeback", "--dirty-age", "3600s")


def dirty_blocks(server):
    return server.stats()["cache"]["dirty_blocks"]


@pytest.mark.parametrize("options, limit", [((), 512 * KIB), (("--dirty-max", "64K"), 64 * KIB)])
def test_unwritten_data_stays_within_its_limit(ancrd, nbdkit, image, engine, options, limit):
    """A slow backend holds the writer back. What a kill then loses is what was dirty."""
    disk, data = image(4 * MIB), random_bytes(4 * MIB)
    backend = nbdkit("file", disk, "wdelay=5ms", filters=["delay"])
    server = ancrd(*LAZY, "--cache", "1M", *options, f"disk={backend.uri}")
    client = server.connect()
    for offset in range(0, 2 * MIB, 2 * BLOCK):
        client.pwrite(data[offset:offset + 2 * BLOCK], offset)
        if offset % (256 * KIB) == 0:
            assert dirty_blocks(server) <= limit // BLOCK
    server.kill()
    stored = disk.read_bytes()
    lost = [at for at in range(0, 2 * MIB, BLOCK) if stored[at:at + BLOCK] != data[at:at + BLOCK]]
    assert len(lost) <= limit // BLOCK


def test_a_block_is_written_once_it_is_old(ancrd, image, engine):
    disk = image(MIB)
    server = ancrd("--mode", "writeback", "--dirty-age", "100ms", disk)
    server.connect().pwrite(b"aged", 5000)
    wait_until(lambda: disk.read_bytes()[5000:5004] == b"aged", "the write", timeout=10)
    wait_until(lambda: dirty_blocks(server) == 0)


def test_rewriting_a_block_does_not_keep_it_young(ancrd, image):
    disk = image(BLOCK)
    client = ancrd("--mode", "writeback", "--dirty-age", "200ms", disk).connect()

    def rewritten_and_stored():
        client.pwrite(b"busy", 0)
        return disk.read_bytes()[:4] == b"busy"

    wait_until(rewritten_and_stored, timeout=10)


def test_a_clean_shutdown_writes_everything_out(ancrd, image, engine):
    disks = [image(2 * MIB + 7, name) for name in "ab"]
    server = ancrd(*LAZY, "--cache", "32M", *disks)
    clients = [server.connect(name) for name in "ab"]
    for seed, client in enumerate(clients):
        client.pwrite(random_bytes(2 * MIB + 7, seed), 0)
    assert dirty_blocks(server) >= 1024
    server.stop()
    for seed, disk in enumerate(disks):
        assert_same(disk.read_bytes(), random_bytes(2 * MIB + 7, seed))


def test_the_cleaner_merges_neighbours_and_goes_in_offset_order(ancrd, nbdkit):
    backend = nbdkit("--threads=1", "memory", "16M")
    client = ancrd(*LAZY, "--cache", "16M", f"disk={backend.uri}").connect()
    offsets = [run * MIB + block * BLOCK for run in range(8) for block in range(16)]
    for offset in random.Random(1).sample(offsets * 2, 2 * len(offsets)):
        client.pwrite(random_bytes(BLOCK), offset)
    client.flush()
    assert backend.requests("Write") == [("Write", run * MIB, 16 * BLOCK) for run in range(8)]


def test_a_flush_covers_the_other_connections(ancrd, image, engine):
    disk = image(MIB)
    server = ancrd(*LAZY, disk)
    writer = server.connect()
    writer.pwrite(b"theirs", 0)
    assert disk.read_bytes()[:6] == bytes(6)
    server.connect().flush()
    assert disk.read_bytes()[:6] == b"theirs"


def test_a_fua_write_is_not_undone_by_older_dirty_data(ancrd, image, engine):
    disk = image(MIB)
    client = ancrd(*LAZY, disk).connect()
    client.pwrite(b"o" * 3 * BLOCK, 0)
    client.pwrite(b"n" * BLOCK, 100, nbd.CMD_FLAG_FUA)
    assert disk.read_bytes()[100:100 + BLOCK] == b"n" * BLOCK
    client.flush()
    assert disk.read_bytes()[:3 * BLOCK] == b"o" * 100 + b"n" * BLOCK + b"o" * (2 * BLOCK - 100)


@pytest.mark.parametrize("request_bytes", [BLOCK, 100_001, 2 * MIB])
def test_flush_after_four_times_the_cache_leaves_nothing_dirty(ancrd, image, engine, request_bytes):
    disk, data = image(4 * MIB), random_bytes(4 * MIB)
    server = ancrd(*LAZY, "--cache", "1M", disk)
    client = server.connect()
    offsets = range(0, len(data), request_bytes)
    for offset in random.Random(1).sample(offsets, len(offsets)):
        client.pwrite(data[offset:offset + request_bytes], offset)
    server.ctl("flush")
    assert dirty_blocks(server) == server.container()["dirty_blocks"] == 0
    assert_same(disk.read_bytes(), data)
    assert_same(read_all(client), data)


@contextlib.contextmanager
def steady_writes(server, span_bytes):
    command = ["fio", "--name=steady", "--ioengine=nbd", f"--uri={server.uri()}", "--thread",
               "--rw=randwrite", "--iodepth=8", f"--size={span_bytes}", "--rate_iops=5000",
               "--time_based", "--runtime=100"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as fio:
        try:
            wait_until(lambda: server.container()["writes"] > 200)
            yield
            assert fio.poll() is None
        finally:
            fio.kill()


@pytest.mark.parametrize("span_bytes", [4 * BLOCK, 2 * MIB])
def test_flushes_end_under_steady_writes(ancrd, nbdkit, image, span_bytes):
    disk = image(4 * MIB)
    backend = nbdkit("file", disk, "wdelay=5ms", filters=["delay"])
    server = ancrd(*LAZY, "--cache", "2M", f"disk={backend.uri}")
    client = server.connect()
    with steady_writes(server, span_bytes):
        for mark, flush in (b"client", client.flush), (b"admin!", lambda: server.ctl("flush")):
            client.pwrite(mark, 3 * MIB)
            flush()
            assert disk.read_bytes()[3 * MIB:][:6] == mark


def test_flush_and_drop_keep_to_the_container_named(ancrd, image):
    server = ancrd(*LAZY, image(MIB, "a"), image(MIB, "b"))
    for name in "ab":
        server.connect(name).pwrite(bytes(4 * BLOCK), 0)
    server.ctl("flush", "a")
    assert [server.container(name)["dirty_blocks"] for name in "ab"] == [0, 4]
    server.ctl("flush", "b")
    server.ctl("drop", "a")
    assert [server.container(name)["cached_blocks"] for name in "ab"] == [0, 4]


def test_drop_forgets_clean_blocks_and_keeps_dirty_ones(ancrd, image, engine):
    server = ancrd(*LAZY, image(MIB, seed=1))
    client = server.connect()
    expected = bytearray(read_all(client))
    expected[5000:5005] = b"dirty"
    client.pwrite(b"dirty", 5000)
    server.ctl("drop")
    disk = server.container()
    assert (disk["cached_blocks"], disk["dirty_blocks"]) == (1, 1)
    assert_same(read_all(client), expected)


def test_reads_go_ahead_of_the_cleaner(ancrd, image):
    """The emulated disk takes many seconds over these writes, and a read does not wait."""
    image(8192 * MIB)
    server = ancrd(*LAZY, config="""
        [backend disk]
        path = disk
        emulate = hdd
        [container disk]
        map = disk
        """)
    writer, reader = server.connect(), server.connect()
    for block in range(2000):
        writer.pwrite(b"x" * BLOCK, block * 4 * MIB)
    writer.aio_flush()
    wait_until(lambda: server.backend()["writes"] > 0)
    reader.pread(BLOCK, 64 * KIB)
    assert dirty_blocks(server) > 1000
    server.kill()
