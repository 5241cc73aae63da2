"""The memory and the time to load of a full tier, and of one ten times as large.

The SSD is emulated for the loads, but not while it is filled.
"""

import random
import time
from typing import NamedTuple

from ..fio import servers
from ..fio.figures import Row, Series, Target, number
from ..fio.job import BLOCK, GIB, KIB, MIB, PATIENCE_S, BenchError, Job
from .machine import DISK_COSTS, SSD_COSTS, Machine, Setup, connected, tier_stats

DISK_BYTES = 256 * GIB
RAM_BYTES = 64 * KIB  # What stays in RAM is not offered to the tier again.
FULL = 0.95  # Of its size, which includes its metadata.
READS_PER_CHECK = 20


class Figures(NamedTuple):
    blocks: int
    resident_bytes: list[int]
    index_bytes: int
    load_ms: Series
    waits_ms: list[float]  # Of the reads that were answered during a load.


def fill(machine: Machine, ssd_bytes: int) -> None:
    """In random order, since scans stay out; and in passes, since fills may be dropped."""
    job = Job(request_bytes=min(256 * KIB, ssd_bytes // 1024), span_bytes=ssd_bytes,
              options=("norandommap=0",))
    with machine.loaded() as server:
        for _ in range(10):
            job.run(server.uris, None)
            if tier_stats(server)["used_bytes"] >= FULL * ssd_bytes:
                return server.stop()
    raise BenchError("the tier did not fill up")


def load_ms(machine: Machine) -> float:
    """From the server being ready, since the rest of a start would hide a small tier's load."""
    with machine.start() as server:
        started = time.monotonic()
        while "the tier has loaded" not in server.output.read_text():
            if time.monotonic() > started + PATIENCE_S:
                raise BenchError(f"the tier did not load: {server.output.read_text().strip()}")
            time.sleep(0.0005)
        seconds = time.monotonic() - started
        server.stop()
    return seconds * 1000


def timed_reads(server: servers.Ancrd, dice: random.Random, count: int) -> list[float]:
    waits_ms = []
    with connected(server) as client:
        for _ in range(count):
            started = time.monotonic()
            client.pread(BLOCK, dice.randrange(DISK_BYTES // BLOCK) * BLOCK)
            waits_ms.append((time.monotonic() - started) * 1000)
    return waits_ms


def waits_while_loading_ms(machine: Machine, ssd_bytes: int) -> list[float]:
    """A batch of reads counts only if the tier is not yet full after it."""
    dice, waits_ms = random.Random(1), list[float]()
    with machine.start() as server:
        while True:
            batch = timed_reads(server, dice, READS_PER_CHECK)
            tier = tier_stats(server)
            if tier["state"] != "loading" or tier["used_bytes"] >= FULL * ssd_bytes:
                server.stop()
                return waits_ms
            waits_ms += batch


def measure_one(setup: Setup, ssd_bytes: int) -> Figures:
    disk, ssd = (servers.sparse_image(setup.scratch, size) for size in (DISK_BYTES, ssd_bytes))
    ssd_settings: dict[str, object] = {"path": ssd, **SSD_COSTS}
    machine = Machine(setup, RAM_BYTES, {"path": disk, **DISK_COSTS}, ssd_settings)
    machine.options += ["--warm-interval", "off"]
    fill(machine, ssd_bytes)
    ssd_settings["emulate"] = "ssd"
    rounds, misses = (1, 200) if setup.quick else (7, 3000)
    loads_ms = Series(load_ms(machine) for _ in range(rounds))
    waits_ms = waits_while_loading_ms(machine, ssd_bytes)
    resident_bytes = []
    for seed in range(rounds):  # Huge pages make it vary from one start to the next.
        with machine.loaded() as server:
            timed_reads(server, random.Random(seed), misses)  # They touch the ghosts' pages.
            resident_bytes.append(server.resident_bytes())
            tier = tier_stats(server)
            server.stop()
    if tier["used_bytes"] < FULL * ssd_bytes:
        raise BenchError(f"a full tier of {ssd_bytes} bytes came back with {tier['used_bytes']}")
    ssd.unlink()
    return Figures(tier["used_bytes"] // BLOCK, resident_bytes, tier["index_bytes"], loads_ms,
                   waits_ms)


def measure(setup: Setup) -> list[Row]:
    mib = 8 if setup.quick else 512
    small, large = measure_one(setup, mib * MIB), measure_one(setup, 10 * mib * MIB)
    blocks = large.blocks - small.blocks
    return [
        Row("Resident bytes for each block",
            Series((more - less) / blocks
                   for less, more in zip(small.resident_bytes, large.resident_bytes)),
            Target("<=", 20),
            f"the server says {number((large.index_bytes - small.index_bytes) / blocks)}"),
        Row(f"Loading {mib} MiB, ms", small.load_ms, None),
        Row(f"Loading {10 * mib} MiB, ms", large.load_ms, None),
        Row("Loading ten times as much, ratio", large.load_ms / small.load_ms, Target("<=", 11)),
        Row("Reads answered while it loads", Series([len(large.waits_ms)]), Target(">=", 1),
            f"the slowest in {number(max(large.waits_ms))} ms" if large.waits_ms else "")]
