"""What `ancrctl stats` and `list` say, as JSON and as tables."""

import json
import os
import re

import pytest
from harness import KIB, MIB, ROOT, nbd_error, wait_until, wire
from harness.control import Control

TWO_CONTAINERS = """
[cache]
size = 4M
[backend hdd0]
path = hdd0
emulate = hdd
latency = 8ms
[backend ssd0]
path = ssd0
[container db]
map = ssd0:0:1M hdd0:1M:2M
mode = writeback
read-ahead = 0
[container archive]
map = hdd0:4M:1M
read-ahead = 0
read-only = yes
"""


def two_containers(ancrd, image):
    image(8 * MIB, "hdd0")
    image(8 * MIB, "ssd0")
    return ancrd(config=TWO_CONTAINERS)


def pick(row, expected):
    return {key: row[key] for key in expected}


def test_counters_say_what_clients_did(ancrd, image):
    server = two_containers(ancrd, image)
    archive, db = server.connect("archive"), server.connect("db")
    for _ in range(3):
        archive.pread(8 * KIB, 0)
    db.pwrite(bytes(12 * KIB), 0)
    stats = server.stats()

    expected = {"policy": "ancr", "size_bytes": 4 * MIB, "block_bytes": 4096, "used_blocks": 5,
                "dirty_blocks": 3}
    assert pick(stats["cache"], expected) == expected
    expected = {"name": "db", "size_bytes": 3 * MIB, "mode": "writeback", "reads": 0, "writes": 1,
                "write_bytes": 12 * KIB, "cached_blocks": 3, "dirty_blocks": 3, "clients": 1}
    assert pick(stats["containers"][0], expected) == expected
    expected = {"reads": 3, "read_hits": 4, "read_misses": 2, "saved_wait_us": 2 * 8000}
    row = stats["containers"][1]
    assert pick(row, expected) == expected
    assert row["policy"]["new_blocks"] + row["policy"]["old_blocks"] == 2
    assert 0 < row["read_p50_us"] <= row["read_p99_us"]
    assert 0 < row["miss_wait_us"] <= 3 * row["read_mean_us"] + 1
    expected = {"name": "hdd0", "state": "ok", "reads": 1, "errors": 0, "read_latency_us": 8000,
                "emulated": True, "emulation": "hdd", "fault": None}
    assert pick(stats["backends"][0], expected) == expected


def test_naming_a_container_shows_it_and_its_backends(ancrd, image):
    server = two_containers(ancrd, image)
    stats = server.ctl_json("stats", "archive")
    assert [row["name"] for row in stats["containers"] + stats["backends"]] == ["archive", "hdd0"]
    assert 'no container "nope"' in server.ctl("stats", "nope", status=1).stderr


def test_reset_shows_the_counters_and_then_zeroes_them(ancrd, image):
    server = two_containers(ancrd, image)
    for name in "db", "archive":
        server.connect(name).pread(4096, 0)
    server.ctl("stats", "db", "--reset")
    assert [row["reads"] for row in server.stats()["containers"]] == [0, 1]
    assert server.ctl_json("stats", "--reset")["containers"][1]["reads"] == 1
    stats = server.stats()
    for row in stats["containers"] + stats["backends"]:
        assert (row["reads"], row["read_p99_us"]) == (0, 0)
    assert stats["cache"]["used_blocks"] == 2
    assert stats["elapsed_us"] < stats["server"]["uptime_us"]


def test_an_interval_covers_only_itself_even_across_a_reset(ancrd, image):
    server = two_containers(ancrd, image)
    client = server.connect("db")

    def read(times):
        for _ in range(times):
            client.pread(4096, 0)

    with Control(server) as control:
        def interval():
            stats = control.call("stats", interval=True)
            db = stats["containers"][0]
            assert abs(db["reads_per_s"] * stats["elapsed_us"] / 1e6 - db["reads"]) < 0.1
            return db["reads"], db["read_misses"], db["read_p50_us"] > 0, db["cached_blocks"]

        read(5)
        assert interval() == (5, 1, True, 1)
        read(3)
        assert interval() == (3, 0, True, 1)
        assert interval() == (0, 0, False, 1)
        server.ctl("stats", "--reset")
        read(20)
        assert interval() == (20, 0, True, 1)
        server.ctl("stats", "db", "--reset")
        read(2)
        assert interval() == (2, 0, True, 1)

    lines = server.ctl("stats", "--interval", "10ms", "--count", "3", "--json").stdout.splitlines()
    assert [json.loads(line)["containers"][0]["reads_per_s"] for line in lines] == [0, 0, 0]


def test_tables_fit_80_columns_and_say_what_is_emulated(ancrd, image):
    server = two_containers(ancrd, image)
    for _ in range(4):
        server.connect("archive").pread(MIB, 0)
    for command in ["stats"], ["stats", "archive"], ["list"], ["stats", "-i", "10ms", "-n", "1"]:
        text = server.ctl(*command).stdout
        assert max(map(len, text.splitlines())) <= 80, text
        assert re.search(r"^hdd0 .*emulated hdd", text, re.M), text
    assert re.search(r"^archive +writethrough +4 +0 +75\.0 +1 MiB +0 B +24 ms$",
                     server.ctl("stats").stdout, re.M)


def test_list_shows_extents_and_clients(ancrd, image):
    server = two_containers(ancrd, image)
    client = server.connect("db")
    client.pread(1, 0)
    db, archive = server.ctl_json("list")["containers"]
    assert db["extents"] == [{"backend": "ssd0", "offset_bytes": 0, "length_bytes": MIB},
                             {"backend": "hdd0", "offset_bytes": MIB, "length_bytes": 2 * MIB}]
    assert [(each["pid"], each["requests"]) for each in db["clients"]] == [(os.getpid(), 1)]
    assert archive["read_only"] and archive["clients"] == []
    text = server.ctl("list").stdout
    assert "ssd0:0:1M" in text and "hdd0:1M:2M" in text and f"process {os.getpid()}" in text


def test_stats_say_why_a_backend_is_in_trouble(ancrd, nbdkit):
    backend = nbdkit("memory", "1M")
    server = ancrd("--timeout", "1s", f"disk={backend.uri}")
    client = server.connect()
    backend.hold()
    with nbd_error():
        client.pread(4096, 0)
    wait_until(lambda: server.backend()["state"] != "ok")
    stats = server.stats()
    assert stats["containers"][0]["state"] != "ok"
    assert stats["backends"][0]["fault"] and not stats["backends"][0]["up"]
    assert 'Backend "disk": ' in server.ctl("stats").stdout


def test_stats_say_why_a_backend_is_latched(ancrd, nbdkit, folder):
    (folder / "broken").touch()
    backend = nbdkit("eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero",
                     "pwrite=cat >/dev/null", f"flush=test ! -e {folder}/broken")
    server = ancrd(f"disk={backend.uri}")
    client = server.connect()
    client.pwrite(bytes(4096), 0)
    with nbd_error():
        client.flush()
    assert server.backend()["latched"]
    text = server.ctl("stats").stdout
    assert ", latched" in text and text.count("clear-error") == 1
    (folder / "broken").unlink()
    server.ctl("clear-error", "disk")
    assert (server.backend()["latched"], server.backend()["fault"]) == (False, None)


def keys_of(value):
    if isinstance(value, dict):
        yield from value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from keys_of(item)


def test_every_json_field_is_documented(ancrd, image):
    server = two_containers(ancrd, image)
    client = server.connect()
    documented = set(re.findall(r"`([\w*]+)`", (ROOT / "docs/monitoring.md").read_text()))
    with Control(server) as control:
        replies = [control.call("stats", interval=True), control.call("list"),
                   control.call("move-status", name="db")]
    fields = {re.sub(r"_(mean|p\d+)_", "_*_", key) for key in keys_of(replies)}
    assert fields - documented == set()
    client.shutdown()


def test_time_in_our_own_queue_is_shown(ancrd, image):
    server = ancrd("--emulate", "hdd", image(64 * MIB))
    client = wire.Client(server.socket).go()
    client.send(b"".join(wire.request(wire.READ, index * MIB, 4 * KIB) for index in range(48)))
    assert [client.reply(4 * KIB).error for _ in range(48)] == [0] * 48
    stats = server.stats()
    (container,), (backend,) = stats["containers"], stats["backends"]
    # The disk takes 32 at once, so the others have waited for it.
    assert container["queue_wait_us"] > 4000 and container["device_time_us"] > 4000
    assert backend["queue_mean_us"] * backend["reads"] == pytest.approx(
        container["queue_wait_us"], rel=0.01)
    text = server.ctl("stats", "disk").stdout
    assert re.search(r"^Queued for backends +[1-9]", text, re.M) and " QUEUED" in text


def test_a_flush_counts_the_cleaning_and_the_sync_that_it_waits_for(ancrd, image):
    server = ancrd("--emulate", "hdd", "--mode", "writeback", image(64 * MIB))
    client = server.connect()
    client.pwrite(b"x" * 4 * KIB, 32 * MIB)
    client.flush()
    # The emulated disk turns for 4.17 ms before the write, and takes 8.33 ms to sync.
    assert server.container()["flush_mean_us"] > 12500
    assert re.search(r"^Flush, mean +[1-9]", server.ctl("stats", "disk").stdout, re.M)
    server.ctl("stats", "--reset")
    assert server.container()["flush_mean_us"] == 0
