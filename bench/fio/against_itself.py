"""The loads that compare ancrd with itself: policies, modes, cache sizes and container counts."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from . import servers
from .figures import Outcome, Record, Row, Series, Target, number, ratio_row
from .job import BLOCK, GIB, MIB, BenchError, Job, sweep_job, zipf_job
from .servers import Ancrd
from .session import Session, Variant, progress, require_hits, warm

ZIPF_BACKEND_BYTES = 20 * MIB
ZIPF_WARM_UP_S = 15
DATA_PER_CACHE = 3  # Enough to fill the ghost lists as well.
FLAT = Target("<=", 1.3)
NO_PAUSE = Target("<=", 10, every_round=True)


def zipf(session: Session) -> Outcome:
    slow, fast = (session.cleanup.enter_context(servers.nbdkit(session.scratch, *arguments))
                  for arguments in (("--filter=delay", "pattern", ZIPF_BACKEND_BYTES, "rdelay=4ms"),
                                    ("pattern", ZIPF_BACKEND_BYTES)))
    job = zipf_job(connections=8)
    caches = {policy: session.ancrd({
        "cache": {"size": 2 * ZIPF_BACKEND_BYTES // 10, "policy": policy},
        "backend slow": {"path": slow.uris[0]}, "container slow": {"map": "slow"},
        "backend fast": {"path": fast.uris[0]}, "container fast": {"map": "fast"},
    }) for policy in ("ancr", "lru")}
    progress("  warming up")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda server: job.run(server.uris, ZIPF_WARM_UP_S), caches.values()))
    for server in caches.values():
        server.ancrctl("stats", "--reset")
    ancr, lru = session.compare([Variant("ancrd", server, job, policy)
                                 for policy, server in caches.items()])
    # The same latencies for both, so that the ratio rests on the counts alone.
    price_us = {backend["name"]: float(backend["read_latency_us"])
                for backend in caches["lru"].stats()["backends"]}
    ours, theirs = (Series([_device_wait_us(server, price_us)]) for server in caches.values())
    return Outcome([
        ratio_row("mean wait (us)", ancr.mean_us, lru.mean_us, "lru", Target("<=", 0.75)),
        ratio_row("device time per read (us)", ours, theirs, "lru", Target("<=", 0.72))],
        [ancr, lru])


def _device_wait_us(server: Ancrd, price_us: dict[str, float]) -> float:
    stats = server.stats()
    waited = sum(int(backend["reads"]) * price_us[backend["name"]] for backend in stats["backends"])
    reads = [int(container["reads"]) for container in stats["containers"]]
    if max(reads) > 1.05 * min(reads):
        raise BenchError(f"fio did not keep the containers in step: they had {reads} reads")
    return waited / sum(reads)


def writeback(session: Session) -> Outcome:
    def variant(mode: str, cache_bytes: int, job: Job, setting: str) -> Variant:
        return Variant("ancrd", session.ancrd({
            "cache": {"size": cache_bytes},
            "backend hdd": {"path": servers.sparse_image(session.scratch, GIB), "emulate": "hdd"},
            "container disk": {"map": "hdd", "mode": mode}}), job, f"{mode}, {setting}")

    fitting = Job("randwrite", depth=16, span_bytes=64 * MIB)
    # The ramp uses up whatever room the cleaner has made since the last round.
    sustained = Job("randwrite", depth=16, options=("ramp_time=1",))
    rows, records = [], []
    for label, cache_bytes, job, factor in (("fitting", 256 * MIB, fitting, 10),
                                            ("sustained", 8 * MIB, sustained, 1)):
        back, through = session.compare([variant(mode, cache_bytes, job, label)
                                         for mode in ("writeback", "writethrough")])
        rows.append(ratio_row(f"IOPS, {label}", back.iops, through.iops, "writethrough",
                              Target(">=", factor)))
        records += [back, through]
    return Outcome(rows, records)


class _Setup:
    """A full cache over a sparse file, whose reads cost the device nothing."""

    def __init__(self, session: Session, label: str, cache_bytes: int, containers: int) -> None:
        self.label = label
        self.share_bytes = cache_bytes // containers
        size = DATA_PER_CACHE * self.share_bytes
        self.server = session.ancrd({
            "cache": {"size": cache_bytes},
            "backend file": {"path": servers.sparse_image(session.scratch, size * containers)},
            **{f"container c{index}": {"map": f"file:{index * size}:{size}", "sequential-cutoff": 0}
               for index in range(containers)}})
        warm(self.server, self.share_bytes)

    def variant(self, job: Job, cached: bool) -> Variant:
        """The job's connections are spread over the containers, as far as they go."""
        used = min(len(self.server.exports), job.connections)
        job = replace(job, connections=job.connections // used,
                      span_bytes=self.share_bytes if cached else None)
        setting = f"{self.label}, {'hits' if cached else 'evicting'}"
        return Variant("ancrd", self.server, job, setting, slice(used))


def _scale(session: Session, large: _Setup, small: _Setup, job: Job) -> Outcome:
    hits = session.compare([setup.variant(job, cached=True) for setup in (large, small)])
    for setup in large, small:
        require_hits(setup.server)
        progress(f"  turning over the cache of {setup.label}")
        sweep_job().run(setup.server.uris, None)
    evicting = session.compare([setup.variant(job, cached=False) for setup in (large, small)])
    return Outcome([ratio_row(f"CPU per request (us), {label}", _cpu_us(ours), _cpu_us(theirs),
                              small.label, FLAT)
                    for label, (ours, theirs) in (("hits", hits), ("evicting", evicting))],
                   hits + evicting)


def _cpu_us(record: Record) -> Series:
    return Series(1e6 / rate for rate in record.per_cpu_second.values)


def _pause_row(session: Session, setup: _Setup) -> Row:
    """On one connection, so that fio's own threads do not wait for a core."""
    record, = session.compare([setup.variant(Job(depth=8), cached=False)])
    longest_ms = Series(us / 1e3 for us in record.longest_us.values)
    return Row("longest request (ms)", longest_ms, NO_PAUSE)


def _available_bytes() -> int:
    lines = Path("/proc/meminfo").read_text().splitlines()
    available = 1024 * next(int(line.split()[1]) for line in lines if "MemAvailable" in line)
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text().strip()).isdigit():
        return min(available, int(text))
    return available


def cache_size(session: Session) -> Outcome:
    if (available := _available_bytes()) < 10 * GIB:
        return Outcome([Row("CPU per request, ratio", None, FLAT,
                            f"needs 10 GiB of RAM; {available / GIB:.1f} GiB are available")])
    large, small = _Setup(session, "8 GiB", 8 * GIB, 1), _Setup(session, "800 MiB", 800 * MIB, 1)
    outcome = _scale(session, large, small, Job(depth=16, connections=4))
    return replace(outcome, rows=[*outcome.rows, _pause_row(session, large)])


def containers(session: Session) -> Outcome:
    many, few = (_Setup(session, f"{count} containers", 512 * MIB, count) for count in (256, 2))
    outcome = _scale(session, many, few, Job(depth=4, connections=256))
    return replace(outcome, rows=[*outcome.rows, _pause_row(session, many)])


def memory(session: Session) -> Outcome:
    """The slope of resident memory between two full caches, and what is left at size zero."""
    small_bytes, large_bytes, target = 128 * MIB, 2 * GIB, Target("<=", 64)
    if (available := _available_bytes()) < 3 * GIB:
        return Outcome([Row("bytes per block", None, target,
                            f"needs 3 GiB of RAM; {available / GIB:.1f} GiB are available")])
    beyond = []
    for cache_bytes in small_bytes, large_bytes:
        server = _Setup(session, "", cache_bytes, 1).server
        progress("  filling the ghost lists")
        sweep_job().run(server.uris, None)
        beyond.append(server.resident_bytes() - server.stats()["cache"]["used_blocks"] * BLOCK)
    slope = (beyond[1] - beyond[0]) / ((large_bytes - small_bytes) // BLOCK)
    fixed_bytes = beyond[0] - slope * (small_bytes // BLOCK)
    return Outcome([Row("bytes per block", Series([slope]), target,
                        f"plus a fixed {number(fixed_bytes / MIB)} MiB")])
