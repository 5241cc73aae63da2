"""What every kind of backend must do. A test module inherits from BackendConformance, and gives
it a `store` fixture: a Store that holds SIZE bytes and has never been written."""

import errno
from dataclasses import dataclass
from typing import Callable

import nbd
import pytest

from .basics import KIB, MIB, random_bytes, run
from .clients import nbd_error, read_all, start_write
from .oracle import Oracle, assert_same
from .pool import extents

SIZE = 20 * MIB + 1536  # Not a whole number of cache blocks.


@dataclass
class Store:
    source: str
    contents: Callable[[], bytes]  # Read without ancrd.
    finds_holes: bool = True


def holes(client):
    """The ranges that block status says read as zeroes."""
    found, runs, at = [], [], 0
    while at < client.get_size():
        client.block_status(client.get_size() - at, at,
                            lambda context, offset, entries, error: runs.extend(entries))
        while runs:
            length, flags = runs.pop(0), runs.pop(0)
            if flags & nbd.STATE_ZERO:
                found.append((at, min(at + length, client.get_size())))
            at += length
    return found


class BackendConformance:
    @pytest.fixture
    def serve(self, ancrd, store):
        """In passthrough by default, so that every request reaches the backend as it is."""
        return lambda *options, mode="passthrough": ancrd(
            "--cache", "1M", "--mode", mode, *options, f"disk={store.source}")

    @pytest.mark.parametrize("mode", ["passthrough", "writeback"])
    def test_random_requests_leave_the_right_bytes(self, serve, store, engine, mode):
        server = serve(mode=mode)
        oracle = Oracle(server, bytes(SIZE))
        oracle.exercise(30, around=[4 * MIB, 8 * MIB])
        server.stop()
        assert_same(store.contents(), oracle.expected)

    def test_one_request_may_cover_everything(self, serve, store):
        client, data = serve().connect(), random_bytes(SIZE - 1)
        client.pwrite(data, 1)
        assert_same(client.pread(SIZE - 1, 1), data)
        client.zero(SIZE - 3, 2)
        assert_same(read_all(client), b"\0" + data[:1] + bytes(SIZE - 3) + data[-1:])

    def test_more_requests_than_its_queue_holds_all_finish(self, serve):
        client, data = serve().connect(), random_bytes(600 * 700)
        for finish in [start_write(client, data[at:at + 700], at)
                       for at in range(0, len(data), 700)]:
            finish()
        assert_same(client.pread(len(data), 0), data)

    def test_a_flush_reaches_it(self, serve, store):
        server = serve(mode="writeback")
        client = server.connect()
        client.pwrite(b"flushed", 5 * MIB - 3)
        client.flush()
        assert server.backend()["flushes"] > 0
        server.kill()
        assert store.contents()[5 * MIB - 3:][:7] == b"flushed"

    def test_a_trim_leaves_its_neighbours_alone(self, serve):
        client, data = serve().connect(), random_bytes(10 * MIB)
        client.pwrite(data, 0)
        client.trim(9 * MIB, 777)
        after = client.pread(len(data), 0)
        assert after[:777] == data[:777]
        assert_same(after[9 * MIB + 777:], data[9 * MIB + 777:])

    def test_a_fast_zero_happens_whole_or_not_at_all(self, serve):
        client, data = serve().connect(), random_bytes(MIB)
        for flags in 0, nbd.CMD_FLAG_NO_HOLE:
            client.pwrite(data, 0)
            try:
                client.zero(MIB, 0, nbd.CMD_FLAG_FAST_ZERO | flags)
                expected = bytes(MIB)
            except nbd.Error as error:
                assert error.errnum == errno.ENOTSUP
                expected = data
            assert_same(client.pread(MIB, 0), expected)

    def test_status_never_calls_data_a_hole(self, serve, store):
        client = serve().connect()
        written = [0, 4 * MIB - 1, 4 * MIB + 64 * KIB, 16 * MIB + 12345, SIZE - 1]
        for offset in written:
            client.pwrite(b"x", offset)
        client.flush()
        found = holes(client)
        assert [at for at in written for start, end in found if start <= at < end] == []
        assert any(start <= 10 * MIB < end for start, end in found) == store.finds_holes

    def test_read_only_means_no_change(self, serve, store):
        client = serve("--read-only").connect()
        with nbd_error(errno.EPERM):
            client.pwrite(b"x", 0)
        assert read_all(client) == store.contents() == bytes(SIZE)

    def test_its_reads_are_counted_timed_and_cached(self, serve):
        server = serve(mode="writethrough")
        client, before = server.connect(), server.backend()["reads"]
        for _ in range(2):
            for block in range(20):
                client.pread(4 * KIB, block * MIB)
        backend = server.backend()
        assert (backend["state"], backend["errors"]) == ("ok", 0)
        assert backend["reads"] - before >= 20 and backend["read_latency_us"] > 0
        assert server.container()["read_hits"] == 20

    def test_a_second_server_is_refused_until_the_first_stops(self, serve, store):
        first = serve()
        first.connect().pwrite(b"first", 0)
        assert "in use" in run("ancrd", "--run", "true", f"disk={store.source}", status=1).stderr
        first.connect().pwrite(b"again", 5)
        first.stop()
        assert serve().connect().pread(10, 0) == b"firstagain"

    def test_a_container_moves_to_it_and_back(self, ancrd, store, image, folder):
        server = ancrd("--cache", "1M", "--state-dir", folder / "state", image(MIB, "first"))
        server.ctl("add-backend", "home", image(16 * MIB, "home"))
        server.ctl("add-backend", "away", store.source)
        server.ctl("create", "db", "6M", "--backend", "home")
        oracle = Oracle(server, bytes(6 * MIB), export="db")
        oracle.exercise(10)
        server.ctl("move", "db", "--to", "away")
        oracle.exercise(10)
        oracle.clients[0].flush()
        (_, start, length), = extents(server)["db"]
        assert_same(store.contents()[start:start + length], oracle.expected)

        server.restart()
        server.ctl("move", "db", "--to", "home")
        server.ctl("remove-backend", "away")
        assert_same(read_all(server.connect("db")), oracle.expected)
