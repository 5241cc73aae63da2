"""A backend's wait, near wait and rate: pinned, measured, and compared by `advise`."""

import pytest
from harness import KIB, MIB, run

TWINS = """
[cache]
size = 1M
[backend a]
{a}
[backend b]
{b}
[container busy]
map = a
"""


def read_at_random(server, reads):
    run("fio", "--name=load", "--ioengine=nbd", f"--uri={server.uri('busy')}", "--rw=randread",
        "--bs=4k", "--iodepth=32", "--norandommap", f"--io_size={reads * 4}k")


def advise_after_hits(server):
    """Hits give the advisor enough reads sooner than a disk could."""
    run("fio", "--name=load", "--ioengine=nbd", f"--uri={server.uri('busy')}", "--rw=randread",
        "--bs=4k", "--iodepth=8", "--norandommap", "--size=256k", "--io_size=40m")
    advice = server.ctl_json("advise")
    assert advice["enough_samples"]
    return advice


def test_no_move_is_advised_between_identical_disks(ancrd, image):
    image(1024 * MIB, "a")
    image(2048 * MIB, "b")
    server = ancrd(config=TWINS.format(a="path = a\nemulate = hdd", b="path = b\nemulate = hdd")
                   + "[container stream]\nmap = b:0:64M\nread-ahead = off\n")
    read_at_random(server, 200)
    client = server.connect("stream")
    for offset in range(0, 4 * MIB, 16 * KIB):
        client.pread(16 * KIB, offset)
    assert advise_after_hits(server)["moves"] == []
    streamed = server.backend("b")
    assert streamed["near_read_latency_us"] < streamed["read_latency_us"] / 2


def test_an_unused_backend_is_measured_for_advice_and_not_before(ancrd, nbdkit):
    a, b = (nbdkit("null", "1G", "delay-read=10ms", filters=["delay"]) for _ in range(2))
    server = ancrd(config=TWINS.format(a=f"path = {a.uri}", b=f"path = {b.uri}"))
    at_start = b.count("Read")
    read_at_random(server, 200)
    assert b.count("Read") == at_start
    assert advise_after_hits(server)["moves"] == []
    assert server.backend("b")["read_latency_us"] >= 9900


@pytest.mark.parametrize("rate", ["180M", "180 MiB/s"])
def test_latency_and_bandwidth_pin_the_estimate(ancrd, image, rate):
    server = ancrd("--latency", "8ms", "--bandwidth", rate, image(16 * MIB))
    for offset in range(0, 16 * MIB, MIB):
        server.connect().pread(MIB, offset)
    expected = {"read_latency_us": 8000, "near_read_latency_us": 8000, "latency_pinned": True,
                "bandwidth_bytes_per_s": 180 * MIB, "bandwidth_pinned": True}
    assert server.backend().items() >= expected.items()
    assert "180 MiB" in server.ctl("stats").stdout


@pytest.mark.parametrize("rate", ["0", "fast", "/s"])
def test_a_bad_bandwidth_is_refused(image, rate):
    assert "bandwidth" in run("ancrd", "--check", "--bandwidth", rate, image(MIB), status=2).stderr
