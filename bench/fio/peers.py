"""The other NBD servers, with their data in RAM, and the search for each one's best setting."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import servers
from .job import BenchError, Job, sweep_job
from .servers import Server
from .session import Session, Variant, progress

TRIAL_SHARE = 0.25  # Of a round's time.


def _nbdkit_memory(scratch: Path, image: Path, setting: str) -> Server:
    server = servers.nbdkit(scratch, setting, "memory", image.stat().st_size, "allocator=malloc")
    subprocess.run(["nbdcopy", image, server.uris[0]], check=True)
    return server


def _nbdkit_file(scratch: Path, image: Path, setting: str) -> Server:
    return servers.nbdkit(scratch, setting, "file", image)


def _nbdkit_cache(scratch: Path, image: Path, setting: str) -> Server:
    server = servers.nbdkit(scratch, setting, "--filter=cache", "file", image, "cache=writeback",
                            "cache-on-read=true", "cache-min-block-size=4K")
    sweep_job().run(server.uris, None)
    return server


def _qemu_nbd(scratch: Path, image: Path, setting: str) -> Server:
    return servers.qemu_nbd(scratch, image, "--cache=writeback", setting)


def _nbd_server(scratch: Path, image: Path, setting: str) -> Server:
    return servers.nbd_server(scratch, image, int(setting.partition("=")[2]))


@dataclass(frozen=True)
class Peer:
    start: Callable[[Path, Path, str], Server]
    settings: tuple[str, ...]


_NBDKIT_THREADS = ("--threads=1", "--threads=4", "--threads=16")
PEERS = {
    "nbdkit-memory": Peer(_nbdkit_memory, _NBDKIT_THREADS),
    "nbdkit-file": Peer(_nbdkit_file, _NBDKIT_THREADS),
    "nbdkit-cache": Peer(_nbdkit_cache, _NBDKIT_THREADS),
    "qemu-nbd": Peer(_qemu_nbd, ("--aio=threads", "--aio=io_uring")),
    "nbd-server": Peer(_nbd_server, ("max_threads=1", "max_threads=4")),
}


def at_its_best(session: Session, name: str, image: Path, job: Job) -> Variant:
    """Try the job briefly on each setting of a peer, and start it with the fastest."""
    peer = PEERS[name]
    iops: dict[str, float] = {}
    for setting in peer.settings:
        progress(f"  trying {name} {setting}")
        try:
            server = peer.start(session.scratch, image, setting)
        except BenchError:
            if not iops:
                raise
            continue  # Where io_uring is forbidden, for one.
        with server:
            iops[setting] = job.run(server.uris, session.seconds * TRIAL_SHARE).iops
    best = max(iops, key=iops.__getitem__)
    server = session.cleanup.enter_context(peer.start(session.scratch, image, best))
    return Variant(name, server, job, best)
