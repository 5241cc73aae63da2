"""Zipf(0.9) reads of scattered blocks four times the tier, against an LRU on the same requests.

The LRU has as many blocks as the tier and the RAM together, and stores each block that it misses.
"""

import random
from collections.abc import Iterable, Iterator

from ..fio.figures import Row, Series, Target, ratio_row
from ..fio.job import BLOCK, GIB, KIB, MIB
from ..waiting import Request, past_page_cache
from .machine import Setup, replay

SCATTERED_BYTES = 64 * GIB  # What the backup reads lies after these.
READS_PER_BLOCK = 10
BACKUP_READ_BYTES, READS_PER_BACKUP_READ = 128 * KIB, 16


def zipf_reads(blocks: int) -> list[Request]:
    dice = random.Random(1)
    return [Request(False, block * BLOCK, BLOCK) for block in dice.choices(
        dice.sample(range(SCATTERED_BYTES // BLOCK), blocks),
        [rank ** -0.9 for rank in range(1, blocks + 1)], k=READS_PER_BLOCK * blocks)]


def with_backup(reads: list[Request], backup: list[Request]) -> Iterator[Request]:
    """The backup starts half-way."""
    left = backup[::-1]
    for index, read in enumerate(reads):
        yield read
        if left and index >= len(reads) // 2 and index % READS_PER_BACKUP_READ == 0:
            yield left.pop()


def scattered_reads(commands: Iterable[Request]) -> int:
    return sum(not command.write and command.offset < SCATTERED_BYTES for command in commands)


def measure(setup: Setup) -> list[Row]:
    ssd_bytes = 2 * MIB if setup.quick else 32 * MIB
    ram_bytes = ssd_bytes // 32
    backup = [Request(False, SCATTERED_BYTES + offset, BACKUP_READ_BYTES)
              for offset in range(0, 4 * ssd_bytes, BACKUP_READ_BYTES)]
    requests = [*with_backup(zipf_reads(4 * ssd_bytes // BLOCK), backup)]
    ours = replay(setup, requests, ram_bytes, ssd_bytes)
    misses = [*past_page_cache(requests, (ssd_bytes + ram_bytes) // BLOCK)]
    # Each of the backup's requests is one disk read for both, however read-ahead joins them.
    return [ratio_row("Disk reads", Series([scattered_reads(ours.disk_commands) + len(backup)]),
                      Series([scattered_reads(misses) + len(backup)]), "LRU", Target("<=", 0.95)),
            ratio_row("MiB written to the SSD", Series([ours.ssd_written_bytes / MIB]),
                      Series([sum(miss.length for miss in misses) / MIB]), "LRU",
                      Target("<=", 0.5))]
