"""What the backends are asked to read: joined and shared misses, read-ahead, and the policy."""

import itertools
import random

import pytest
from harness import KIB, MIB, wait_until
from harness.clients import start_read

BLOCK = 4 * KIB


def serve(ancrd, backend, cache="8M", latency="8ms", **keys):
    lines = "\n".join(f"{key.replace('_', '-')} = {value}" for key, value in keys.items())
    return ancrd("--cache", cache, config=f"""
        [backend remote]
        path = {backend.uri}
        latency = {latency}
        [container disk]
        map = remote
        fetch-around = off
        {lines}
        """)


def assert_pattern(data, offset):
    """nbdkit's pattern plugin stores each offset at that offset."""
    last = offset + len(data) - 8
    assert (data[:8], data[-8:]) == (offset.to_bytes(8, "big"), last.to_bytes(8, "big"))


def read_together(server, spans, connections=1):
    """The server is frozen while the reads are sent, so it finds them all waiting."""
    clients = itertools.cycle([server.connect() for _ in range(connections)])
    server.hold()
    finishes = [start_read(next(clients), length, offset) for offset, length in spans]
    server.resume()
    for (offset, _), finish in zip(spans, finishes):
        assert_pattern(finish(), offset)


def scan(client, start, end, step=16 * KIB):
    for offset in range(start, end, step):
        assert_pattern(client.pread(step, offset), offset)


def test_neighbouring_misses_become_one_device_read(ancrd, nbdkit, engine):
    backend = nbdkit("pattern", "8M")
    server = serve(ancrd, backend, read_ahead=0)
    blocks = random.Random(1).sample(range(16), 16)
    read_together(server, [(MIB + block * BLOCK, BLOCK) for block in blocks])
    assert backend.requests("Read") == [("Read", MIB, 16 * BLOCK)]


def test_concurrent_misses_on_a_block_share_one_read(ancrd, nbdkit, engine):
    backend = nbdkit("pattern", "8M")
    server = serve(ancrd, backend, read_ahead=0)
    read_together(server, [(MIB + sector * 512, 512) for sector in range(8)], connections=4)
    assert backend.requests("Read") == [("Read", MIB, BLOCK)]


def test_a_miss_shares_a_read_that_is_already_running(ancrd, nbdkit, engine):
    backend = nbdkit("pattern", "8M")
    server = serve(ancrd, backend, read_ahead=0)
    clients = [server.connect(), server.connect()]
    cached = clients[1].pread(BLOCK, 0)
    backend.hold()
    first = start_read(clients[0], 4 * BLOCK, MIB)
    assert clients[0].pread(BLOCK, 0) == cached  # So the server has taken the read before it.
    second = start_read(clients[1], BLOCK, MIB + BLOCK)
    assert clients[1].pread(BLOCK, 0) == cached
    backend.resume()
    assert_pattern(first(), MIB)
    assert_pattern(second(), MIB + BLOCK)
    assert backend.requests("Read")[1:] == [("Read", MIB, 4 * BLOCK)]


@pytest.mark.parametrize("latency, setting, expected", [
    ("8ms", "auto", True), ("50us", "auto", False), ("8ms", 0, False), ("50us", "256K", True)])
def test_read_ahead_is_for_slow_devices_unless_set(ancrd, nbdkit, latency, setting, expected):
    backend = nbdkit("pattern", "4M")
    scan(serve(ancrd, backend, latency=latency, read_ahead=setting).connect(), 0, 4 * MIB)
    assert sum(length for _, _, length in backend.requests("Read")) == 4 * MIB
    assert backend.count("Read") < 64 if expected else backend.count("Read") == 256


def test_interleaved_streams_each_get_read_ahead(ancrd, nbdkit):
    backend = nbdkit("pattern", "64M")
    client = serve(ancrd, backend, cache="32M").connect()
    for offset in range(0, 2 * MIB, 16 * KIB):
        for start in 0, 20 * MIB, 40 * MIB:
            assert_pattern(client.pread(16 * KIB, start + offset), start + offset)
    assert backend.count("Read") < 3 * 128 / 4


def test_a_disk_that_serves_a_stream_quickly_is_still_read_ahead(ancrd, image):
    image(8 * MIB)
    server = ancrd(config="""
        [backend disk]
        path = disk
        emulate = hdd
        [container disk]
        map = disk
        """)
    client = server.connect()
    for block in range(1024):
        client.pread(BLOCK, block * BLOCK)
    assert server.backend()["reads"] < 32


def test_a_stream_is_found_among_many_random_reads(ancrd, nbdkit):
    server = serve(ancrd, nbdkit("pattern", "1G"))
    client, chance = server.connect(), random.Random(1)
    hot = chance.sample(range(1024, 256 * KIB), 300)
    for offset in range(0, MIB, 16 * KIB):
        assert_pattern(client.pread(16 * KIB, offset), offset)
        for block in chance.sample(hot, 40):
            client.pread(BLOCK, block * BLOCK)
    assert server.container()["read_ahead_blocks"] > 200


def test_more_streams_than_are_read_ahead_all_meet_the_cutoff(ancrd, nbdkit):
    server = serve(ancrd, nbdkit("pattern", "1G"), cache="32M", sequential_cutoff="128K")
    client, starts = server.connect(), range(MIB, 240 * MIB, 20 * MIB)
    for offset in range(0, MIB, 16 * KIB):
        for start in starts:
            assert_pattern(client.pread(16 * KIB, start + offset), start + offset)
    disk = server.container()
    assert disk["cached_blocks"] <= len(starts) * 256 * KIB // BLOCK
    assert disk["read_ahead_blocks"] > 7 * MIB // BLOCK


def test_random_reads_get_no_read_ahead(ancrd, nbdkit):
    backend = nbdkit("pattern", "1G")
    client = serve(ancrd, backend).connect()
    for block in random.Random(1).sample(range(256 * KIB), 300):
        client.pread(BLOCK, block * BLOCK)
    assert sum(length for _, _, length in backend.requests("Read")) == 300 * BLOCK


@pytest.mark.parametrize("mode", ["writethrough", "writeback", "writearound"])
def test_a_write_just_ahead_of_a_stream_is_seen(ancrd, nbdkit, mode):
    backend = nbdkit("memory", "4M")
    client = serve(ancrd, backend, mode=mode, read_ahead="256K", sequential_cutoff="1M").connect()
    step = 32 * KIB
    for offset in range(0, 4 * MIB - step, step):
        client.pwrite(b"new", offset + step)
        assert client.pread(step, offset)[:3] == (b"new" if offset else bytes(3))


@pytest.mark.parametrize("policy, cutoff, survives", [
    ("ancr", "auto", True), ("lru", "256K", True), ("lru", "auto", False), ("lru", 0, False)])
def test_a_long_scan_leaves_the_hot_set_cached(ancrd, nbdkit, policy, cutoff, survives):
    """LRU has no defence of its own against scans."""
    backend = nbdkit("pattern", "64M")
    server = serve(ancrd, backend, cache="8M", sequential_cutoff=cutoff)
    server.ctl("set", f"cache.policy={policy}")
    client, chance = server.connect(), random.Random(1)
    offsets = [2 * BLOCK * block for block in chance.sample(range(4096), 2048)]
    for offset in offsets:
        client.pread(BLOCK, offset)
    scan(client, 32 * MIB, 48 * MIB, step=64 * KIB)
    before = server.container()["read_hits"]
    for offset in offsets[-256:]:
        client.pread(BLOCK, offset)
    assert server.container()["read_hits"] - before in (range(240, 257) if survives else [0])


def test_the_cache_command_reads_a_range_in(ancrd, nbdkit):
    backend = nbdkit("pattern", "8M")
    server = serve(ancrd, backend, read_ahead=0)
    client = server.connect()
    client.cache(256 * KIB, MIB)
    wait_until(lambda: server.container()["cached_blocks"] == 64)
    before = backend.count("Read")
    scan(client, MIB, MIB + 256 * KIB)
    assert backend.count("Read") == before


ZIPF_BLOCKS = 2000  # On each backend.


def zipf_reads(clients, chance, count):
    """The same Zipf(0.9) law on each container, with the ranks scattered over its blocks."""
    blocks = random.Random(0).sample(range(ZIPF_BLOCKS), ZIPF_BLOCKS)
    weights = list(itertools.accumulate(rank ** -0.9 for rank in range(1, ZIPF_BLOCKS + 1)))
    for _ in range(count // 16):
        finishes = [start_read(client, BLOCK, block * BLOCK) for client in clients
                    for block in chance.choices(blocks, cum_weights=weights, k=16)]
        for finish in finishes:
            finish()


def test_ancr_finds_the_slow_backend_and_waits_less_than_lru(ancrd, nbdkit):
    """Reads counted at the backends, priced at 4.1 and 0.1 ms; the cache is a tenth of the data."""
    waited = {}
    for policy in "ancr", "lru":
        slow = nbdkit("pattern", ZIPF_BLOCKS * BLOCK, "rdelay=4ms", filters=["delay"])
        fast = nbdkit("pattern", ZIPF_BLOCKS * BLOCK)
        server = ancrd("--policy", policy, "--cache", 2 * ZIPF_BLOCKS // 10 * BLOCK,
                       f"slow={slow.uri}", f"fast={fast.uri}")
        clients, chance = [server.connect("slow"), server.connect("fast")], random.Random(1)
        zipf_reads(clients, chance, 8000 if policy == "ancr" else 800)
        before = 4.1 * slow.count("Read") + 0.1 * fast.count("Read")
        zipf_reads(clients, chance, 4000)
        waited[policy] = 4.1 * slow.count("Read") + 0.1 * fast.count("Read") - before
    assert waited["ancr"] <= 0.72 * waited["lru"]
