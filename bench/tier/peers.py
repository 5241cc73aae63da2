"""What bcache and dm-cache ask of a disk and an SSD under a trace.

They run in the guest of tests/kernel, whose two disks log their commands. That is slow, so each
result is kept in the build folder, under a hash of all that it depends on but the kernel.
"""

import hashlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ..fio.job import KIB, MIB, BenchError
from ..waiting import LoggingDisk, Request, whole_gibs, write_iolog
from .machine import Traffic, written_bytes

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = "bench/tier/replay-on-peer"
PEERS = ("bcache", "dm-cache")
MARK = Request(False, 0, 1536)

BCACHE_BUCKETS = (512 * KIB, 256 * KIB, 128 * KIB, 64 * KIB)  # From its default down.
BCACHE_MIN_BUCKETS = 513
MIN_SSD_BYTES = 33 * MIB
DM_CHUNK_BYTES, DM_METADATA_BYTES = 64 * KIB, 8 * MIB  # LVM's defaults.


def _between_marks(commands: list[Request]) -> list[Request]:
    marks = [index for index, command in enumerate(commands) if command == MARK]
    return commands[marks[0] + 1:marks[-1]]


def _run_guest(kernel: Path, scratch: Path, peer: str, requests: Sequence[Request],
               ssd_bytes: int) -> Traffic:
    if peer == "bcache":
        spare_bytes = 0
        unit_bytes = next(size for size in BCACHE_BUCKETS
                          if ssd_bytes // size >= BCACHE_MIN_BUCKETS)
    else:
        spare_bytes, unit_bytes = DM_METADATA_BYTES, DM_CHUNK_BYTES
    (scratch / "usr").mkdir(exist_ok=True)
    write_iolog(scratch / "usr/iolog", requests)
    with (LoggingDisk(scratch, "memory", whole_gibs(requests) + MIB) as disk,
          LoggingDisk(scratch, "memory", ssd_bytes + spare_bytes) as ssd,
          subprocess.Popen([ROOT / "tests/kernel/guest", kernel, scratch, SCRIPT, peer,
                            "/usr/iolog", str(ssd_bytes), str(unit_bytes)],
                           env={**os.environ, "GUEST_VDA": disk.uris[0], "GUEST_VDB": ssd.uris[0]},
                           stdout=sys.stderr, start_new_session=True) as guest):
        try:
            if guest.wait():
                raise BenchError(f"{peer} failed in the guest")
        except KeyboardInterrupt:
            os.killpg(guest.pid, signal.SIGTERM)
            raise
        return Traffic(_between_marks(disk.commands()),
                       written_bytes(_between_marks(ssd.commands())))


def traffic(build: Path, scratch: Path, peer: str, trace: str, requests: Sequence[Request],
            ssd_bytes: int) -> Traffic:
    inputs = repr((BCACHE_BUCKETS, DM_CHUNK_BYTES, [request[:] for request in requests]))
    key = hashlib.sha256(inputs.encode() + (ROOT / SCRIPT).read_bytes()).hexdigest()[:12]
    saved = build / "tier-peers" / f"{trace}-{peer}-{ssd_bytes // MIB}M-{key}.json"
    if not saved.exists():
        print(f"Replaying {ascii(trace)} through {peer} in a guest", file=sys.stderr, flush=True)
        result = _run_guest(build / "kernel/6.12", scratch, peer, requests, ssd_bytes)
        saved.parent.mkdir(exist_ok=True)
        saved.with_suffix(".new").write_text(json.dumps(result))
        saved.with_suffix(".new").replace(saved)
    commands, ssd_written_bytes = json.loads(saved.read_text())
    return Traffic([Request(*command) for command in commands], ssd_written_bytes)
