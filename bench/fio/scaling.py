"""How the CPU time of each command, of a start and of a stop grows with the size of the job.

A scenario takes a server of a given size through its life, and notes what each step cost. Each
round runs it at one size and at ten times that.
"""

import contextlib
import os
import resource
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import nbd  # type: ignore[import]

from .figures import Outcome, Series, Target, ratio_row
from .job import BLOCK, MIB, PATIENCE_S, BenchError, Job
from .servers import Ancrd, sparse_image
from .session import Session, progress

FACTOR = 10
LINEAR = Target("<=", 12)
WRITES_PER_CONNECTION = 400
Sections = dict[str, dict[str, object]]


def _reaped_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class _Life:
    """One server at a time on the same state directory, and the CPU seconds of each step."""

    def __init__(self, session: Session, cleanup: contextlib.ExitStack) -> None:
        self.session, self.cleanup = session, cleanup
        folder = tempfile.TemporaryDirectory(dir=session.scratch)
        self.folder = Path(cleanup.enter_context(folder))
        self.costs: dict[str, float] = {}

    def image(self, size_bytes: int) -> Path:
        return sparse_image(self.folder, size_bytes)

    def start(self, sections: Sections, cache_bytes: int, step: str | None = None,
              awaited: str = "ready at") -> None:
        own: Sections = {"server": {"state-dir": self.folder / "state"},
                         "cache": {"size": cache_bytes, "dirty-max": "100%", "dirty-age": "1h"}}
        self.server = self.cleanup.enter_context(
            Ancrd(self.folder, self.session.build, own | sections, self.session.ancrd_options))
        deadline = time.monotonic() + PATIENCE_S
        while awaited not in (self.server.folder / "log").read_text():
            if time.monotonic() > deadline:
                raise BenchError(f"ancrd did not log {awaited!r}")
            time.sleep(0.01)
        if step:
            self.costs[step] = self.server.cpu_seconds()

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        before = self.server.cpu_seconds()
        yield
        self.costs[name] = self.server.cpu_seconds() - before

    def command(self, name: str, *arguments: str) -> None:
        with self.step(name):
            self.server.ancrctl(*(arguments or [name]))

    def report(self, name: str, *options: str) -> None:
        """A command whose answer grows too, and with it the work of ancrctl."""
        with self.step(name):
            before = _reaped_cpu_seconds()
            self.server.ancrctl(name, *options)
            own = _reaped_cpu_seconds() - before
        self.costs[f"{name}, in ancrctl"] = own

    def stop(self, step: str = "stop") -> None:
        with self.step(step):
            os.kill(self.server.pid, signal.SIGTERM)
            # Until it is reaped, its clock can still be read.
            end = os.waitid(os.P_PID, self.server.pid, os.WEXITED | os.WNOWAIT)
        if not end or end.si_status:
            raise BenchError(f"ancrd did not stop cleanly: {end}")

    def check(self) -> None:
        before = _reaped_cpu_seconds()
        subprocess.run([self.session.build / "ancrd", "--check", "--config",
                        self.server.folder / "ancr.conf"], check=True, capture_output=True)
        self.costs["--check"] = _reaped_cpu_seconds() - before

    def connect(self, uri: str) -> nbd.NBD:
        client = nbd.NBD()
        client.connect_uri(uri)
        return client

    def dirty_each_container(self) -> None:
        for uri in self.server.uris:
            client = self.connect(uri)
            client.pread(BLOCK, BLOCK)
            client.pwrite(b"x" * BLOCK, 0)
            client.shutdown()


def _every_command(life: _Life, sections: Sections, cache_bytes: int) -> None:
    life.start(sections, cache_bytes, "first start")
    life.dirty_each_container()
    for name in "list", "stats", "advise":
        life.report(name)
    life.report("trace", "--output", str(life.folder / "trace"), "--duration", "10ms")
    life.command("flush")
    life.command("set cache.size", "set", f"cache.size={cache_bytes // 2}")
    life.command("set cache.policy", "set", "cache.policy=lru")
    life.command("add-backend", "add-backend", "new", str(life.image(16 * MIB)))
    life.command("create", "create", "new", "1M", "--backend", "new")
    life.command("resize", "resize", "new", "2M")
    life.command("move", "move", "c0", "--to", "new")
    life.command("delete", "delete", "new", "--yes")
    life.command("drop")
    life.dirty_each_container()
    life.stop()
    life.check()
    life.start(sections, cache_bytes, "warm start", "warmed the cache")


def _containers(life: _Life, count: int) -> None:
    sections: Sections = {"backend disk": {"path": life.image(count * MIB)}}
    for number in range(count):
        sections[f"container c{number}"] = {
            "map": f"disk:{number}M:1M", "mode": "writeback", "cache-limit": "50%"}
    _every_command(life, sections, 64 * MIB)


def _backends(life: _Life, count: int) -> None:
    sections: Sections = {}
    for number in range(count):
        sections[f"backend b{number}"] = {"path": life.image(2 * MIB)}
        sections[f"container c{number}"] = {"map": f"b{number}:1M:1M", "mode": "writeback"}
    _every_command(life, sections, 64 * MIB)


def _labels(life: _Life, count: int) -> None:
    sections: Sections = {f"backend b{number}": {"path": life.image(4 * MIB)}
                          for number in range(count)}
    life.start(sections, 4 * MIB)
    for number in range(count):
        life.server.ancrctl("create", f"c{number}", "1M", "--backend", f"b{number}")
    life.command("resize", "resize", "c0", "2M")
    life.stop()
    life.start(sections, 4 * MIB, "start")


def _blocks(life: _Life, count: int) -> None:
    size_bytes = count * BLOCK
    sections: Sections = {"backend disk": {"path": life.image(4 * size_bytes)},
                          "container c": {"map": "disk", "mode": "writeback"}}
    life.start(sections, size_bytes)
    life.command("prewarm", "prewarm", "c")
    life.command("drop")
    # Every fourth block, so that none has a neighbour to be merged with.
    scattered = f"io_size={size_bytes}", f"rw=read:{3 * BLOCK}"
    Job(depth=32, options=scattered).run(life.server.uris, None)
    life.stop()
    life.start(sections, size_bytes, "warm start", "warmed the cache")
    life.command("set cache.policy", "set", "cache.policy=lru")
    Job("write", MIB, span_bytes=size_bytes // 2).run(life.server.uris, None)
    life.command("flush")
    life.command("set cache.size", "set", f"cache.size={size_bytes // 2}")
    life.stop("stop, after shrinking")
    life.start(sections, 4 * MIB, "warm start of a 4 MiB cache", "warmed the cache")


def _queued_writes(life: _Life, count: int) -> None:
    life.start({"backend disk": {"path": life.image(MIB), "emulate": "ssd"},
                "container c": {"map": "disk"}}, 4 * MIB)
    clients = [life.connect(life.server.uris[0]) for _ in range(count // WRITES_PER_CONNECTION)]
    data = nbd.Buffer.from_bytearray(bytearray(512))
    with life.step("all of them"):
        for client in clients:
            for _ in range(WRITES_PER_CONNECTION):
                client.aio_pwrite(data, 0)
        while busy := [client for client in clients if client.aio_in_flight()]:
            for client in busy:
                client.poll(1)


def _measure(session: Session, scenario: Callable[[_Life, int], None], few: int) -> Outcome:
    runs: dict[int, list[dict[str, float]]] = {few: [], FACTOR * few: []}
    for round_number in range(session.rounds):
        for count in sorted(runs, reverse=bool(round_number % 2)):
            progress(f"  round {round_number + 1} of {session.rounds}: {count}")
            with contextlib.ExitStack() as cleanup:
                life = _Life(session, cleanup)
                scenario(life, count)
                runs[count].append(life.costs)

    def cpu_ms(count: int, step: str) -> Series:
        return Series(1e3 * costs[step] for costs in runs[count])

    return Outcome([ratio_row(f"CPU (ms) of {step}", cpu_ms(FACTOR * few, step), cpu_ms(few, step),
                              f"{few:,}", LINEAR) for step in runs[few][0]])


def containers(session: Session) -> Outcome:
    return _measure(session, _containers, 400)


def backends(session: Session) -> Outcome:
    return _measure(session, _backends, 100)


def labels(session: Session) -> Outcome:
    return _measure(session, _labels, 20)


def blocks(session: Session) -> Outcome:
    return _measure(session, _blocks, 25_600)


def queued_writes(session: Session) -> Outcome:
    return _measure(session, _queued_writes, WRITES_PER_CONNECTION)
