"""`make demo`: the same load on a disk and an SSD with no cache, LRU, ANCR and the SSD tier."""

import contextlib
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from .job import MIB, BenchError, Result, zipf_job
from .report import columns
from .servers import Ancrd, sparse_image
from .session import progress

CONTAINER_BYTES = 8 * MIB
CACHE_BYTES = 4 * MIB
TIER_BYTES = 12 * MIB
WARM_UP_S, MEASURE_S = 20, 15
BAR_WIDTH = 24
TIERED = "ANCR + tier"
SETUPS = {"no cache": ["--mode", "passthrough"], "LRU": ["--policy", "lru"],
          "ANCR": ["--policy", "ancr"], TIERED: ["--policy", "ancr"]}

INTRODUCTION = f"""\
ancr caches block devices in RAM, and spends that RAM where it saves the most waiting.

  container "disk"   {CONTAINER_BYTES // MIB} MiB on an emulated hard disk
  container "ssd"    {CONTAINER_BYTES // MIB} MiB on an emulated SSD
  cache              {CACHE_BYTES // MIB} MiB for both; nobody tells it which device is slow
  load               fio over NBD: 4K reads, Zipf(0.9), equally many from each container

Four servers run side by side: with no cache, with LRU, with ANCR, and with
ANCR and a tier, which caches the disk in {TIER_BYTES // MIB} MiB more of the SSD.
The sizes are small so that a disk can warm the cache in seconds.
"""

NEXT_STEPS = """\
Try it on a file of your own:

  {build}/ancrd disk.img                     serve it over NBD
  {build}/ancrctl top                        watch it work
"""


def _start(scratch: Path, build: Path, name: str) -> Ancrd:
    tier = {"tier": {"map": f"ssd0:{CONTAINER_BYTES}:{TIER_BYTES}"}} if name == TIERED else {}
    return Ancrd(scratch, build, {
        "cache": {"size": CACHE_BYTES},
        "backend hdd0": {"path": sparse_image(scratch, CONTAINER_BYTES), "emulate": "hdd"},
        "backend ssd0": {"path": sparse_image(scratch, CONTAINER_BYTES + TIER_BYTES),
                         "emulate": "ssd"},
        "container disk": {"map": "hdd0"},
        "container ssd": {"map": f"ssd0:0:{CONTAINER_BYTES}"}, **tier}, SETUPS[name])


def _load(servers: dict[str, Ancrd], activity: str, seconds: int) -> dict[str, Result]:
    print(f"{activity} for {seconds} s...", flush=True)
    started = time.monotonic()
    with ThreadPoolExecutor(len(servers)) as pool:
        runs = {name: pool.submit(zipf_job(connections=1).run, server.uris, seconds)
                for name, server in servers.items()}
        while wait(runs.values(), timeout=1).not_done:
            hits = ", ".join(f"{name} {_disk_hit_ratio(servers[name]):.0%}"
                             for name in ("LRU", "ANCR"))
            progress(f"  {time.monotonic() - started:2.0f} s   hits on the disk so far: {hits}")
    progress()
    return {name: run.result() for name, run in runs.items()}


def _disk_hit_ratio(server: Ancrd) -> float:
    disk = server.stats()["containers"][0]
    return int(disk["read_hits"]) / max(int(disk["read_hits"]) + int(disk["read_misses"]), 1)


def _tier_hit_ratio(server: Ancrd) -> float:
    tier = server.stats()["tier"]
    return int(tier["read_hits"]) / max(int(tier["read_hits"]) + int(tier["read_misses"]), 1)


def _disk_share(server: Ancrd) -> float:
    disk, ssd = (int(container["cached_blocks"]) for container in server.stats()["containers"])
    return disk / max(disk + ssd, 1)


def _comparison(results: dict[str, Result]) -> str:
    fastest = max(result.iops for result in results.values())
    table = columns([("", "IOPS", "mean wait", "speed-up"), *(
        (name, f"{result.iops:,.0f}", f"{result.mean_us / 1e3:.2f} ms",
         f"{result.iops / results['no cache'].iops:.1f}x") for name, result in results.items())],
        right_from=1)
    bars = ["", *("#" * round(BAR_WIDTH * result.iops / fastest) for result in results.values())]
    return "\n".join(f"{line}  {bar}".rstrip() for line, bar in zip(table.splitlines(), bars))


def _demonstrate(build: Path) -> None:
    print(INTRODUCTION)
    with contextlib.ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(
            tempfile.TemporaryDirectory(prefix="ancr-demo-", dir="/var/tmp")))
        servers = {name: cleanup.enter_context(_start(scratch, build.resolve(), name))
                   for name in SETUPS}
        _load(servers, "Warming up", WARM_UP_S)
        for server in servers.values():
            server.ancrctl("stats", "--reset")
        results = _load(servers, "Measuring", MEASURE_S)
        for name in "LRU", "ANCR", TIERED:
            print(f"\n`ancrctl stats` with {name}:\n\n{servers[name].ancrctl('stats').rstrip()}")
        print(f"\nWhat fio measured:\n\n{_comparison(results)}\n")
        print(textwrap.fill(
            f"LRU gave the disk {_disk_share(servers['LRU']):.0%} of the cache. ANCR measured both "
            f"devices and gave it {_disk_share(servers['ANCR']):.0%}, so a read waited "
            f"{results['ANCR'].mean_us / results['LRU'].mean_us:.2f} times as long as with LRU. "
            f"The tier answered {_tier_hit_ratio(servers[TIERED]):.0%} of the disk's misses.",
            80), end="\n\n")
    print(NEXT_STEPS.format(build=build), end="")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    try:
        _demonstrate(Path(sys.argv[1] if len(sys.argv) > 1 else "build"))
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        sys.exit("demo: interrupted")


if __name__ == "__main__":
    main()
