"""Scattered blocks that fit the tier but not the RAM, across a restart and two crashes.

The disk and the SSD are emulated. Every block that is read is compared with what was last written.
"""

import contextlib
import random
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..fio import servers
from ..fio.figures import Row, Series, Target
from ..fio.job import BLOCK, GIB, BenchError
from .machine import Machine, Setup, connected

DISK_BYTES = 64 * GIB
READERS = 4


class WorkingSet:
    def __init__(self, image: Path, blocks: int) -> None:
        self.image = image
        self.dice = random.Random(1)
        self.versions = dict.fromkeys(self.dice.sample(range(DISK_BYTES // BLOCK), blocks), 1)
        self.in_doubt: int | None = None  # The block of a write that was not answered.
        with image.open("r+b") as file:
            for block in self.versions:
                file.seek(block * BLOCK)
                file.write(self.data(block))

    def data(self, block: int) -> bytes:
        return struct.pack("<QQ", block, self.versions[block]) * (BLOCK // 16)

    def shuffled(self) -> list[int]:
        return self.dice.sample([*self.versions], len(self.versions))

    def read_all(self, server: servers.Ancrd) -> None:
        def read(blocks: list[int]) -> None:
            with connected(server) as client:
                for block in blocks:
                    if client.pread(BLOCK, block * BLOCK) != self.data(block):
                        raise BenchError(f"block {block} was read with wrong data")

        order = self.shuffled()
        with ThreadPoolExecutor(READERS) as pool:
            list(pool.map(read, [order[first::READERS] for first in range(READERS)]))

    def write(self, server: servers.Ancrd, blocks: list[int]) -> None:
        with connected(server) as client:
            for block in blocks:
                self.versions[block] += 1
                self.in_doubt = block
                client.pwrite(self.data(block), block * BLOCK)
                self.in_doubt = None

    def write_until_killed(self, server: servers.Ancrd, blocks: list[int]) -> None:
        """The kill comes while the writes that follow these are running."""
        self.write(server, blocks)
        killer = threading.Timer(0.05, server.kill)
        killer.start()
        with contextlib.suppress(BenchError):
            while True:
                self.write(server, self.shuffled())
        killer.join()

    def settle_doubt(self) -> None:
        """The server must give whichever version the disk has."""
        if self.in_doubt is not None:
            with self.image.open("rb") as file:
                file.seek(self.in_doubt * BLOCK)
                if file.read(BLOCK) != self.data(self.in_doubt):
                    self.versions[self.in_doubt] -= 1
            self.in_doubt = None


def disk_reads(server: servers.Ancrd) -> int:
    return next(int(each["reads"]) for each in server.stats()["backends"] if each["name"] == "disk")


def measure(setup: Setup) -> list[Row]:
    blocks, quiet_s = (128, 0) if setup.quick else (4096, 10)
    data = WorkingSet(servers.sparse_image(setup.scratch, DISK_BYTES), blocks)
    ssd = servers.sparse_image(setup.scratch, 4 * blocks * BLOCK)
    machine = Machine(setup, blocks * BLOCK // 8, {"path": data.image, "emulate": "hdd"},
                      {"path": ssd, "emulate": "ssd"})
    rows = []

    def count_pass(server: servers.Ancrd, when: str, percent: int | None, before: int = 0) -> None:
        """After a start, the reads that check the disk and warm the RAM count too."""
        data.read_all(server)
        reads = disk_reads(server) - before
        rows.append(Row(f"Reads off the disk {when}, %", Series([100 * (1 - reads / blocks)]),
                        Target(">=", percent) if percent else None,
                        f"{reads} disk reads for {blocks}"))

    with machine.loaded() as server:
        for _ in range(3):
            data.read_all(server)
        count_pass(server, "in the fourth pass", 97, disk_reads(server))
        server.stop()
    with machine.loaded() as server:
        count_pass(server, "after a restart", 97)
        data.write(server, data.shuffled()[:blocks // 4])
        time.sleep(quiet_s)
    with machine.loaded() as server:
        count_pass(server, f"after a kill {quiet_s} s after the last write", 90)
        data.write_until_killed(server, data.shuffled()[:blocks // 4])
    with machine.loaded() as server:
        data.settle_doubt()
        count_pass(server, "after a kill amid writes", None)
    return rows
