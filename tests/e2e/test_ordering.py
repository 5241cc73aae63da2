"""Faults that users of other caches have reported: commands that overtake or undo each other."""

import itertools
import os
import time

import nbd
import pytest
from harness import GIB, KIB, MIB, wait_until
from harness.clients import start_read, start_write
from harness.nbdkit import shell_plugin
from harness.oracle import MODES

BLOCK = 4 * KIB
every_mode = pytest.mark.parametrize("mode", MODES)
# Whole blocks, parts of one, and ranges with a partial block at either end.
SPANS = [(BLOCK, BLOCK), (BLOCK + 512, 512), (100, 7), (BLOCK - 1, 2 * BLOCK + 2), (0, 4 * BLOCK)]
CELL = 4 * BLOCK
CHANGES = {
    "write": lambda client, length, at: client.pwrite(b"C" * length, at),
    "trim": lambda client, length, at: client.trim(length, at),
    "zero": lambda client, length, at: client.zero(length, at),
    "no-hole": lambda client, length, at: client.zero(length, at, nbd.CMD_FLAG_NO_HOLE),
}


def cells(client):
    """A fresh cell full of A for each span: dirty where the mode allows, and then clean."""
    for index, (flushed, (offset, length)) in enumerate(itertools.product([False, True], SPANS)):
        client.pwrite(b"A" * CELL, index * CELL)
        if flushed:
            client.flush()
        yield index * CELL, offset, length


def assert_cell(client, disk, base, offset, middle):
    expected = b"A" * offset + middle + b"A" * (CELL - offset - len(middle))
    assert client.pread(CELL, base) == expected
    client.flush()
    assert disk.read_bytes()[base:base + CELL] == expected


@every_mode
def test_a_write_outlives_whatever_came_before_it(ancrd, image, engine, mode):
    disk = image(256 * KIB, seed=1)
    client = ancrd("--cache", "1M", "--mode", mode, disk).connect()
    for change in CHANGES.values():
        for base, offset, length in cells(client):
            change(client, length, base + offset)
            client.pwrite(b"B" * length, base + offset)
            assert_cell(client, disk, base, offset, b"B" * length)


@every_mode
def test_zeroes_outlive_the_write_before_them(ancrd, image, engine, mode):
    disk = image(256 * KIB, seed=1)
    client = ancrd("--cache", "1M", "--mode", mode, disk).connect()
    for change in CHANGES["zero"], CHANGES["no-hole"]:
        for base, offset, length in cells(client):
            change(client, length, base + offset)
            assert_cell(client, disk, base, offset, bytes(length))


@every_mode
def test_durability_reaches_the_backend_before_the_reply(ancrd, nbdkit, image, engine, mode):
    """nbdkit's cache filter keeps all writes from the file until it is told to flush."""
    disk = image(MIB, seed=1)
    backend = nbdkit("file", disk, "cache=writeback", filters=["cache"])
    server = ancrd("--mode", mode, f"disk={backend.uri}")
    client, other, fua = server.connect(), server.connect(), nbd.CMD_FLAG_FUA
    ways = [(b"1", lambda: (client.pwrite(b"1" * 5000, 9), client.flush())),
            (b"\0", lambda: (client.zero(5000, 9), client.flush())),
            (b"2", lambda: (client.pwrite(b"2" * 5000, 9), other.flush())),
            (b"3", lambda: client.pwrite(b"3" * 5000, 9, fua)),
            (b"\0", lambda: client.zero(5000, 9, fua)),
            (b"4", lambda: (client.pwrite(b"4" * 5000, 9), server.ctl("flush")))]
    for byte, make_durable in ways:
        make_durable()
        assert disk.read_bytes()[9:5009] == byte * 5000
    client.pwrite(b"5" * 5000, 9)
    server.stop()
    assert disk.read_bytes()[9:5009] == b"5" * 5000


@every_mode
def test_a_flush_reaches_every_backend_of_the_container(ancrd, nbdkit, mode):
    backends = [nbdkit("memory", "64K") for _ in range(2)]
    client = ancrd("--mode", mode, config=f"""
        [backend a]
        path = {backends[0].uri}
        [backend b]
        path = {backends[1].uri}
        [container joined]
        map = a b
        """).connect()
    client.pwrite(b"ab", 64 * KIB - 1)
    client.flush()
    for backend in backends:
        assert [kind for kind, _, _ in backend.requests("Write", "Flush")] == ["Write", "Flush"]


@every_mode
@pytest.mark.parametrize("change", ["trim", "zero"])
def test_the_longest_discard_is_quick_and_spares_its_neighbours(ancrd, image, mode, change):
    start, length = 512, 0xfffffe00
    disk = image(5 * GIB)
    client = ancrd("--cache", "1M", "--mode", mode, disk).connect()
    for offset in 0, 2 * GIB, start + length - BLOCK:
        client.pwrite(b"A" * 2 * BLOCK, offset)
    began = time.monotonic()
    CHANGES[change](client, length, start)
    assert time.monotonic() - began < 10
    client.flush()
    assert disk.stat().st_blocks * 512 < MIB
    with disk.open("rb") as file:
        for offset, expected in ((0, b"A" * start), (start + length, b"A" * BLOCK),
                                 (2 * GIB, bytes(2 * BLOCK))):
            assert client.pread(len(expected), offset) == expected
            assert os.pread(file.fileno(), len(expected), offset) == expected


@pytest.mark.parametrize("mode", ["writethrough", "writeback", "writearound"])
def test_a_slow_read_does_not_cache_old_data(ancrd, nbdkit, image, folder, mode):
    """The backend reads the old bytes, and sits on them while a write comes in."""
    backend = nbdkit(*shell_plugin(image(MIB, seed=1), after_read=f"""
        if rm {folder}/armed; then
            touch {folder}/waiting
            while [ -e {folder}/waiting ]; do sleep 0.01; done
        fi 2>/dev/null"""))
    server = ancrd("--mode", mode, f"disk={backend.uri}")
    reader, writer = server.connect(), server.connect()
    (folder / "armed").touch()
    finish_read = start_read(reader, BLOCK, 10 * BLOCK)
    wait_until((folder / "waiting").exists)
    finish_write = start_write(writer, b"B" * BLOCK, 10 * BLOCK)
    # Requests start in order, so once a later one is answered the write has gone as far as the
    # server lets it. If that is to the backend, it must be back before the read is.
    writer.pread(BLOCK, 0)
    wait_until(lambda: server.backend()["depth"] == 1, "the read to be alone in the backend")
    (folder / "waiting").unlink()
    finish_write()
    finish_read()
    assert reader.pread(BLOCK, 10 * BLOCK) == b"B" * BLOCK
