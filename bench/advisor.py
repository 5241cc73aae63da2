"""`make bench-advisor`: how right the advisor is, and what it costs in time and memory."""

import argparse
import contextlib
import json
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from .fio import report, servers
from .fio.figures import Outcome, Row, Series, Target, number
from .fio.job import GIB, KIB, MIB, BenchError, Job, sweep_job
from .fio.servers import Ancrd
from .fio.session import Session, progress

ENTRY_POINT = "feed_request"  # All that the advisor does for a request happens below this.
PROFILE_PERIOD_NS = 250_000


@dataclass(frozen=True)
class Load:
    name: str
    cache_bytes: int
    data_bytes: int
    job: Job
    requests: int = 0  # Enough to settle a cache of twice the size.
    policy: str = "ancr"
    mode: str = "writethrough"
    latencies: tuple[str, ...] = ("1ms",)  # A backend for each; pinned, not waited for.

    def __str__(self) -> str:
        return f"{self.name}, {self.cache_bytes // MIB} MiB"

    def start(self, session: Session, advisor: bool = True) -> Ancrd:
        sections: dict[str, dict[str, object]] = {
            "cache": {"size": self.cache_bytes, "policy": self.policy, "advisor": advisor}}
        for index, latency in enumerate(self.latencies):
            image = servers.sparse_image(session.scratch, self.data_bytes // len(self.latencies))
            sections[f"backend b{index}"] = {"path": image, "latency": latency}
        # One container over them all: a job for each would drift apart, and so change the load.
        backends = " ".join(f"b{index}" for index in range(len(self.latencies)))
        sections["container c"] = {"map": backends, "mode": self.mode}
        return Ancrd(session.scratch, session.build, sections)

    def play(self, server: Ancrd, requests: int) -> None:
        amount = f"io_size={requests * self.job.request_bytes}"
        replace(self.job, options=(*self.job.options, amount)).run(server.uris, None)


def _zipf(exponent: float, pattern: str = "randread", request_bytes: int = 4 * KIB) -> Job:
    return Job(pattern, request_bytes, depth=16,
               options=(f"random_distribution=zipf:{exponent}:0.5",))


ACCURACY_LOADS = (
    Load("Zipf(0.9)", 4 * MIB, 64 * MIB, _zipf(0.9), 200_000),
    Load("Zipf(0.9)", 64 * MIB, 512 * MIB, _zipf(0.9), 300_000),
    Load("Zipf(0.9), lru", 32 * MIB, 256 * MIB, _zipf(0.9), 100_000, policy="lru"),
    Load("Zipf(1.2)", 8 * MIB, GIB, _zipf(1.2), 200_000),
    Load("Zipf(1.1) of 16K, qi-lru", 32 * MIB, 256 * MIB, _zipf(1.1, request_bytes=16 * KIB),
         300_000, policy="qi-lru"),
    Load("Zipf(0.9), 8 ms and 0.2 ms", 16 * MIB, 128 * MIB, _zipf(0.9), 100_000,
         latencies=("8ms", "200us")),
    Load("Zipf(0.9), half writes, writeback", 16 * MIB, 128 * MIB, _zipf(0.9, "randrw"), 100_000,
         mode="writeback"),
    Load("Zipf(0.8) of 64K", 512 * MIB, 4 * GIB, _zipf(0.8, request_bytes=64 * KIB), 100_000),
    Load("uniform", 32 * MIB, 96 * MIB, Job(depth=16), 100_000),
    Load("a loop of 64K", 32 * MIB, 48 * MIB, Job("read", 64 * KIB, depth=4), 30_000),
)

# 8 MiB has the densest sample, and 1 GiB the densest that is played as it comes.
COST_LOADS = (
    Load("4K hits", 8 * MIB, 4 * MIB, Job(depth=32)),
    Load("4K misses", 8 * MIB, 128 * MIB, Job(depth=32)),
    Load("4K hits", GIB, 256 * MIB, Job(depth=32)),
    Load("1M hits", GIB, 256 * MIB, Job("read", MIB, depth=4)),
    Load("128K misses", GIB, 4 * GIB, Job(request_bytes=128 * KIB, depth=4)),
)


def accuracy(session: Session) -> Iterator[Row]:
    for load in ACCURACY_LOADS:
        progress(f"  {load}")
        with load.start(session) as server:
            load.play(server, load.requests)
            curve = json.loads(server.ancrctl("advise", "--json"))["curve"]
            advised = {point["cache_bytes"]: point["miss_ratio"] for point in curve}
            errors, basis = [], []
            for name, size in (("half", load.cache_bytes // 2), ("double", 2 * load.cache_bytes)):
                server.ancrctl("set", f"cache.size={size}")
                load.play(server, load.requests)
                server.ancrctl("stats", "--reset")
                load.play(server, load.requests // 3)
                measured = 1 - server.hit_ratio()
                errors.append(abs(advised[size] - measured))
                basis.append(f"{name}: {advised[size]:.3f} against {measured:.3f}")
        yield Row(f"{load}: error", Series([max(errors)]), Target("<=", 0.04), "; ".join(basis))


def _profile(session: Session, server: Ancrd, job: Job) -> tuple[float, float]:
    """The advisor's percentage of the server's CPU time, and that time per request in ns."""
    data = session.scratch / "perf.data"
    command = ["perf", "record", "--quiet", f"--output={data}", "--event=cpu-clock",
               f"--count={PROFILE_PERIOD_NS}", "--call-graph=dwarf,4096", f"--pid={server.pid}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as perf:
        try:
            before = server.cpu_seconds()
            requests = job.run(server.uris, session.seconds).requests
            cpu_ns = (server.cpu_seconds() - before) * 1e9
        finally:
            perf.send_signal(signal.SIGINT)
        complaint = perf.communicate()[1]
    stacks = subprocess.run(["perf", "script", f"--input={data}", "--fields=ip,sym", "--no-inline"],
                            capture_output=True, text=True).stdout
    data.unlink(missing_ok=True)
    if "loop_turn" not in stacks and "request_submit" not in stacks:
        raise BenchError("perf gave no call stacks. It needs permission, and ancrd with its "
                         f"symbols. {complaint.strip()}")
    return 100 * stacks.count(ENTRY_POINT) * PROFILE_PERIOD_NS / cpu_ns, cpu_ns / requests


def cpu(session: Session) -> Iterator[Row]:
    """By a profile, because two runs of one server differ by more than is to be measured."""
    for load in COST_LOADS:
        progress(f"  {load}")
        with load.start(session) as server:
            sweep_job().run(server.uris, None)
            rounds = [_profile(session, server, load.job) for _ in range(session.rounds)]
        percent, request_ns = map(Series, zip(*rounds))
        if not percent.high:
            raise BenchError(f"the profile never shows {ENTRY_POINT}()")
        yield Row(f"{load}: percent", percent, Target("<", 3),
                  f"of {number(request_ns.median / 1e3)} us per request")


def _writable_bytes(server: Ancrd) -> int:
    found = re.search(r"VmData:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())
    assert found
    return int(found[1]) * KIB


def memory(session: Session) -> Iterator[Row]:
    """The advisor maps all its memory at the start, so the mapped size bounds it under any load."""
    for cache_bytes in (8 * MIB, 512 * MIB, GIB, 4 * GIB):
        load = Load("mapped", cache_bytes, MIB, Job())
        with load.start(session) as on, load.start(session, advisor=False) as off:
            extra_bytes = _writable_bytes(on) - _writable_bytes(off)
        yield Row(f"{load}: MiB", Series([extra_bytes / MIB]), Target("<=", 16),
                  "beyond a server without the advisor")


PARTS = {
    "accuracy": ("Advised against measured miss ratio, after `ancrctl set cache.size`", accuracy),
    "cpu": ("The advisor's share of the server's CPU time", cpu),
    "memory": ("The advisor's memory", memory),
}


def _run(options: argparse.Namespace) -> bool:
    all_met = True
    for name in options.only or PARTS:
        title, measure = PARTS[name]
        print(title, flush=True)
        with contextlib.ExitStack() as cleanup:
            scratch = cleanup.enter_context(
                tempfile.TemporaryDirectory(prefix="ancr-bench-", dir="/var/tmp"))
            rows = list(measure(Session(options.build.resolve(), Path(scratch), cleanup,
                                        options.rounds, options.seconds, [], [])))
        progress()
        print(report.outcome_text(Outcome(rows)), end="\n\n", flush=True)
        all_met &= all(row.verdict == "met" for row in rows)
    return all_met


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench-advisor", description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    parser.add_argument("--only", action="append", choices=PARTS, help="run only this part")
    parser.add_argument("--rounds", type=int, default=3, help="profiles of each load")
    parser.add_argument("--seconds", type=float, default=3, help="the length of each")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    try:
        if not _run(parser.parse_args()):
            sys.exit("bench-advisor: a target was missed")
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"bench-advisor: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-advisor: interrupted")


if __name__ == "__main__":
    main()
