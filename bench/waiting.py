"""How long the clients of a real server would wait for a disk, on the traces in a folder.

fio replays each trace through ancrd, whose backend only logs its commands. The log is then priced
as a disk would charge for it. So the results are counts, and about the same on any machine.
"""

import argparse
import collections
import csv
import itertools
import random
import re
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .fio import report, servers
from .fio.figures import Row, Series, Target
from .fio.job import BLOCK, GIB, KIB, MIB, BenchError

SEEK_S, BYTES_PER_S = 0.008, 180 * MIB
DRIVE_SEGMENTS, DRIVE_AHEAD_BYTES = 16, 256 * KIB
PERCENTS = (5, 20, 50)
DISK_OPTIONS = ("--latency", "8ms", "--bandwidth", "180M")
NO_NEIGHBOURS = ("--fetch-around", "off")


class Request(NamedTuple):
    write: bool
    offset: int
    length: int

    @property
    def end(self) -> int:
        return self.offset + self.length

    @property
    def blocks(self) -> range:
        return range(self.offset // BLOCK, (self.end - 1) // BLOCK + 1)


class Waiting(NamedTuple):
    plain_s: float
    reading_ahead_s: float  # On a drive that reads ahead by itself.


def read_trace(path: Path, most: int) -> list[Request]:
    """The containers of a trace lie one after another on the disk."""
    with subprocess.Popen(["zstd", "-dcfq", "--", path], stdout=subprocess.PIPE,
                          encoding="utf-8-sig") as zstd:
        rows = csv.DictReader(filter(str.strip, zstd.stdout or ()))
        try:
            placed = [(int(row["container"]), Request(
                row["op"].strip().upper() == "W", int(row["offset"]), int(row["length"])))
                for row in itertools.islice(rows, most)]
        except (KeyError, TypeError, ValueError, csv.Error) as error:
            raise BenchError(f"{path}:{rows.line_num}: not op,container,offset,length") from error
    if all(request.write for _, request in placed):
        raise BenchError(f"{path} has no reads")
    stride = whole_gibs(request for _, request in placed)
    return [request._replace(offset=container * stride + request.offset)
            for container, request in placed if request.length]


def whole_gibs(requests: Iterable[Request]) -> int:
    return (max(request.end for request in requests) // GIB + 1) * GIB


def read_traces(folder: Path, most: int) -> dict[str, list[Request]]:
    paths = sorted(folder.glob("*.csv*"))
    if not paths:
        raise BenchError(f"{folder} has no traces named *.csv or *.csv.zst")
    return {path.name: read_trace(path, most) for path in paths}


def touched_blocks(requests: Iterable[Request]) -> int:
    return len({block for request in requests for block in request.blocks})


def scattered_zipf() -> list[Request]:
    dice = random.Random(1)
    blocks = dice.sample(range(64 * GIB // BLOCK), 40_000)
    weights = [rank ** -0.9 for rank in range(1, len(blocks) + 1)]
    return [Request(False, block * BLOCK, BLOCK)
            for block in dice.choices(blocks, weights, k=100_000)]


def past_page_cache(requests: Sequence[Request], pages: int) -> Iterator[Request]:
    """What an LRU in front passes on: every write, and each read's span of misses."""
    cached: collections.OrderedDict[int, None] = collections.OrderedDict()
    for request in requests:
        missed = []
        for block in request.blocks:
            if block not in cached:
                missed.append(block)
                cached[block] = None
            cached.move_to_end(block)
            if len(cached) > pages:
                cached.popitem(last=False)
        if request.write:
            yield request
        elif missed:
            yield Request(False, missed[0] * BLOCK, (missed[-1] + 1 - missed[0]) * BLOCK)


def price(commands: Iterable[Request]) -> Waiting:
    """Only reads are waited for. One that goes on from the last command needs no seek."""
    head = seeks = drive_seeks = read_bytes = 0
    recent: collections.deque[Request] = collections.deque(maxlen=DRIVE_SEGMENTS)
    for command in commands:
        if not command.write:
            seek = not head - BLOCK <= command.offset <= head
            seeks += seek
            drive_seeks += seek and not any(
                read.offset <= command.offset <= read.end + DRIVE_AHEAD_BYTES for read in recent)
            read_bytes += command.length
            recent.append(command)
        head = command.end
    transfer_s = read_bytes / BYTES_PER_S
    return Waiting(seeks * SEEK_S + transfer_s, drive_seeks * SEEK_S + transfer_s)


def write_iolog(path: Path, requests: Iterable[Request]) -> None:
    path.write_text("fio version 2 iolog\ndisk add\ndisk open\n" + "".join(
        f"disk {'write' if write else 'read'} {offset} {length}\n"
        for write, offset, length in requests))


def play(server: servers.Server, requests: Iterable[Request]) -> None:
    iolog = server.folder / "iolog"
    write_iolog(iolog, requests)
    fio = subprocess.run(["fio", "--name=replay", "--ioengine=nbd", f"--uri={server.uris[0]}",
                          f"--read_iolog={iolog}"], capture_output=True, text=True)
    if fio.returncode:
        raise BenchError(f"fio failed: {fio.stderr.strip()}")


class LoggingDisk(servers.Server):
    """One of nbdkit's plugins that take only a size."""

    def __init__(self, scratch: Path, plugin: str, size_bytes: int) -> None:
        super().__init__(scratch)
        self.log = self.folder / "commands"
        self.start_nbdkit("--filter=log", "--threads=1", plugin, size_bytes, f"logfile={self.log}")

    def commands(self) -> list[Request]:
        found = re.findall(r" (Read|Write) id=\d+ offset=(\w+) count=(\w+)", self.log.read_text())
        return [Request(op == "Write", int(offset, 16), int(length, 16))
                for op, offset, length in found]


def replay(build: Path, requests: Sequence[Request], blocks: int, *options: str) -> Waiting:
    with (tempfile.TemporaryDirectory() as folder,
          LoggingDisk(Path(folder), "null", whole_gibs(requests)) as disk):
        with servers.Ancrd(Path(folder), build, {"backend disk": {"path": disk.uris[0]},
                                                 "container lun": {"map": "disk"}},
                           ["--cache", str(blocks * BLOCK), *options]) as server:
            play(server, requests)
        return price(disk.commands())


@dataclass
class Comparison:
    """One line of the results: our runs and the baseline's, by trace."""

    title: str
    mean_target: float
    worst_target: float
    figure: str = "plain_s"

    def __post_init__(self) -> None:
        self.runs: dict[str, list[tuple[Future[Waiting], Future[Waiting]]]] = {}

    def add(self, trace: str, ours: Future[Waiting], baseline: Future[Waiting]) -> None:
        self.runs.setdefault(trace, []).append((ours, baseline))

    def show(self) -> list[Row]:
        table, ratios = [("Trace", "Baseline (s)", "Waiting over that")], []
        for trace, runs in self.runs.items():
            seconds = [[getattr(run.result(), self.figure) for run in pair] for pair in runs]
            ratios += [ours / theirs for ours, theirs in seconds]
            table.append((ascii(trace)[1:-1], ", ".join(f"{theirs:.1f}" for _, theirs in seconds),
                          ", ".join(f"{ratio:.2f}" for ratio in ratios[-len(runs):])))
        print(f"{self.title}\n{report.columns(table)}\n", flush=True)
        return [Row(f"{self.title}, {name}", Series([value]), Target("<=", target))
                for name, value, target in [("mean", statistics.mean(ratios), self.mean_target),
                                            ("worst", max(ratios), self.worst_target)]]


def compare(arguments: argparse.Namespace, pool: ThreadPoolExecutor) -> list[Comparison]:
    def ours(requests: Sequence[Request], blocks: int, *options: str) -> Future[Waiting]:
        return pool.submit(replay, arguments.build, requests, blocks, *DISK_OPTIONS, *options)

    def baseline(requests: Sequence[Request], blocks: int, policy: str) -> Future[Waiting]:
        if not arguments.baseline:
            return ours(requests, blocks, "--policy", policy, *NO_NEIGHBOURS)
        return pool.submit(replay, arguments.baseline, requests, blocks, "--latency", "8ms",
                           "--policy", policy)

    default = Comparison("Caches of 5%, 20% and 50%, over LRU", 0.55, 1)
    off = Comparison("The same with fetch-around off", 0.95, 1.05)
    drive = Comparison("A drive that reads ahead, 20%", 0.8, 1.05, "reading_ahead_s")
    behind = Comparison("20% behind a page cache of 20%, over an LRU of 40%", 0.7, 1.1)
    scattered = Comparison("Scattered blocks, over ancr without fetch-around", 1.03, 1.03)
    for name, requests in read_traces(arguments.traces, arguments.requests).items():
        touched = touched_blocks(requests)
        for percent in PERCENTS:
            blocks = touched * percent // 100
            lru, ancr = baseline(requests, blocks, "lru"), ours(requests, blocks)
            default.add(name, ancr, lru)
            off.add(name, ours(requests, blocks, *NO_NEIGHBOURS), lru)
            if percent == 20:
                drive.add(name, ancr, lru)
                behind.add(name, ours([*past_page_cache(requests, blocks)], blocks),
                           baseline(requests, 2 * blocks, "lru"))
    zipf = scattered_zipf()[:arguments.requests]
    scattered.add("Zipf(0.9)", ours(zipf, 8000), baseline(zipf, 8000, "ancr"))
    return [default, off, drive, behind, scattered]


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench-waiting", description=__doc__)
    parser.add_argument("traces", type=Path, help="a folder of traces in the native CSV")
    parser.add_argument("--build", type=Path, default=Path("build"))
    parser.add_argument("--baseline", type=Path, metavar="BUILD",
                        help="compare with this older build, and not with fetch-around off")
    parser.add_argument("--requests", type=int, default=150_000, help="the most of each trace")
    parser.add_argument("--jobs", type=int, default=2, help="replays at a time")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    pool = ThreadPoolExecutor(arguments.jobs)
    try:
        rows = [row for comparison in compare(arguments, pool) for row in comparison.show()]
    except (BenchError, OSError) as error:
        sys.exit(f"bench-waiting: {error}")
    finally:
        pool.shutdown(cancel_futures=True)
    print(report.columns([("Measure", "Result", "Target", "Verdict"),
                          *((row.measure, str(row.value), str(row.target), row.verdict)
                            for row in rows)], indent=""))


if __name__ == "__main__":
    main()
