"""Disk reads under ext4, with the same RAM left to the page cache or shared with ancr.

It overwrites /dev/vda, so it runs only in the guest that `make bench-mounted` starts. A cgroup
bounds the reader's page cache.
"""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from .fio import servers
from .fio.job import KIB, MIB
from .waiting import DISK_OPTIONS

RAM_MIB, ANCR_MIB = 64, (16, 32)
DATA_BYTES, READ_BYTES, FOLDER_FILES = 192 * MIB, 32 * KIB, 32
PIECES = DATA_BYTES // READ_BYTES
READS = 8000  # Counted, after as many to warm the caches.
DISK, MOUNT, CGROUPS = Path("/dev/vda"), Path("/srv"), Path("/sys/fs/cgroup")

Read = tuple[Path, int]


def run(*command: object) -> None:
    subprocess.run([str(word) for word in command], check=True, stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def mounted(device: Path) -> Iterator[None]:
    run("mount", "-o", "noatime", device, MOUNT)
    try:
        yield
    finally:
        run("umount", MOUNT)


def small_file(number: int) -> Path:
    return MOUNT / str(number // FOLDER_FILES) / str(number)


def make_files() -> None:
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", DISK, "2G")
    with mounted(DISK):
        (MOUNT / "table").write_bytes(bytes(DATA_BYTES))
        for number in range(PIECES):
            small_file(number).parent.mkdir(exist_ok=True)
            small_file(number).write_bytes(bytes(READ_BYTES))


def loads() -> dict[str, list[Read]]:
    dice = random.Random(1)

    def zipf(objects: int, draws: int) -> list[int]:
        return dice.choices(dice.sample(range(objects), objects),
                            [rank ** -0.9 for rank in range(1, objects + 1)], k=draws)

    return {"one file": [(MOUNT / "table", piece * READ_BYTES)
                         for piece in zipf(PIECES, 2 * READS)],
            "folders": [(small_file(folder * FOLDER_FILES + file), 0)
                        for folder in zipf(PIECES // FOLDER_FILES, 2 * READS // 16)
                        for file in dice.sample(range(FOLDER_FILES), 16)]}


def disk_counts() -> tuple[int, int]:
    fields = Path("/sys/block", DISK.name, "stat").read_text().split()
    return int(fields[0]), int(fields[2]) * 512


def play(reads: Sequence[Read]) -> None:
    for path, offset in reads:
        descriptor = os.open(path, os.O_RDONLY)
        os.pread(descriptor, READ_BYTES, offset)
        os.close(descriptor)


def measure(device: Path, reads: Sequence[Read], page_cache_mib: int) -> tuple[int, int]:
    (CGROUPS / "reader/memory.max").write_text(f"{page_cache_mib}M")
    with mounted(device):
        (CGROUPS / "reader/cgroup.procs").write_text("0")
        play(reads[:READS])
        before = disk_counts()
        play(reads[READS:])
        after = disk_counts()
        (CGROUPS / "cgroup.procs").write_text("0")
    return after[0] - before[0], (after[1] - before[1]) // MIB


def through_ancr(reads: Sequence[Read], cache_mib: int) -> tuple[int, int]:
    with servers.Ancrd(Path(tempfile.gettempdir()), Path("/usr/local/bin"),
                       {"backend disk": {"path": DISK}, "container disk": {"map": "disk"}},
                       ["--cache", f"{cache_mib}M", *DISK_OPTIONS]) as server:
        server.ancrctl("attach", "disk")
        counts = measure(Path("/dev/ancr/disk"), reads, RAM_MIB - cache_mib)
        server.ancrctl("detach", "disk")
    return counts


def show(*cells: object) -> None:
    print("{:8} {:>17} {:>11} {:>11} {:>9}".format(*cells), flush=True)


def main() -> None:
    if Path.cwd() != Path("/run/ancr-checkout"):
        sys.exit("this runs in a guest; use `make bench-mounted`")
    run("modprobe", "nbd")
    (CGROUPS / "cgroup.subtree_control").write_text("+memory")
    (CGROUPS / "reader").mkdir()
    make_files()
    show("Load", "Page cache (MiB)", "ancr (MiB)", "Disk reads", "MiB read")
    for name, reads in loads().items():
        show(name, RAM_MIB, "none", *measure(DISK, reads, RAM_MIB))
        for mib in ANCR_MIB:
            show(name, RAM_MIB - mib, mib, *through_ancr(reads, mib))


if __name__ == "__main__":
    main()
