"""Containers that share one emulated disk: each gets its share, and the disk stays busy."""

import itertools
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from . import servers
from .figures import Outcome, Row, Series, Target, number, ratio_row
from .job import GIB, MIB, BenchError, Job
from .servers import Ancrd, Json
from .session import Session, progress

CONTAINER_BYTES = 512 * MIB
LIGHT, DEEP = Job(depth=1), Job(depth=128)
SETTLE_S = 1.5  # For fio to start, and the queues to fill.
WINDOW_RUNS = 2  # A disk does few requests a second, so a count takes this many runs' time.
LIMIT_IOPS, LIMIT_BYTES_PER_S = 1000, 20 * MIB


def _containers(server: Ancrd) -> tuple[float, dict[str, Json]]:
    stats = server.stats()
    return (stats["server"]["uptime_us"] / 1e6,
            {container["name"]: container for container in stats["containers"]})


def _rates(server: Ancrd, jobs: Sequence[Job], window_s: float, windows: int = 1,
           field: str = "reads") -> list[list[float]]:
    """Each job's rate in each window. The jobs load the first exports, and outlast the windows."""
    seconds = 2 * SETTLE_S + windows * window_s
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(job.run, [uri], seconds) for job, uri in zip(jobs, server.uris)]
        samples = []
        for pause_s in [SETTLE_S] + [window_s] * windows:
            time.sleep(pause_s)
            samples.append(_containers(server))
        for run in runs:
            run.result()
    return [[(after[name][field] - before[name][field]) / (end_s - start_s)
             for name in server.exports[:len(jobs)]]
            for (start_s, before), (end_s, after) in itertools.pairwise(samples)]


def _shared_disk(session: Session) -> Ancrd:
    """Two containers that fill a disk. Nothing is cached, so each request is one command."""
    return session.ancrd({
        "server": {"state-dir": session.scratch / "state"},
        "backend hdd": {"path": servers.written_image(session.scratch, 2 * CONTAINER_BYTES),
                        "emulate": "hdd"},
        "backend spare": {"path": servers.sparse_image(session.scratch, GIB)},
        **{f"container {name}": {"map": f"hdd:{index * CONTAINER_BYTES}:{CONTAINER_BYTES}",
                                 "mode": "passthrough"} for index, name in enumerate("ab")}})


def _round(server: Ancrd, window_s: float) -> dict[str, float]:
    def iops(*jobs: Job) -> list[float]:
        return _rates(server, jobs, window_s)[0]

    (light_alone,), (deep_alone,) = iops(LIGHT), iops(DEEP)
    light, deep = iops(LIGHT, DEEP)

    server.ancrctl("set", "a.priority=3")
    favoured, other = _rates(server, [DEEP, DEEP], 2 * window_s)[0]
    server.ancrctl("set", "a.priority=1")

    server.ancrctl("move", "b", "--to", "spare", "--no-wait")
    beside_move, = iops(LIGHT)
    if not 0 < server.moved_bytes("b") < CONTAINER_BYTES:
        raise BenchError("the move did not last as long as the client's run; use fewer --seconds")
    server.ancrctl("move", "b", "--cancel")
    return {"light alone": light_alone, "deep alone": deep_alone, "light": light,
            "both": light + deep, "favoured": favoured, "other": other, "beside move": beside_move}


def _limit_row(session: Session, key: str, limit: int, job: Job, field: str) -> Row:
    """Each round is one window of a single run, on a backend that could do far more."""
    server = session.ancrd({"backend file": {"path": servers.sparse_image(session.scratch, GIB)},
                            "container a": {"map": "file", "mode": "passthrough", key: limit}})
    progress(f"  {key}")
    rates = [rate for rate, in _rates(server, [job], session.seconds, session.rounds, field)]
    return Row(f"{key}, error (%)", Series(100 * abs(rate / limit - 1) for rate in rates),
               Target("<=", 10, every_round=True), f"a limit of {number(limit)} a second")


def fairness(session: Session) -> Outcome:
    server, rounds = _shared_disk(session), []
    for index in range(session.rounds):
        progress(f"  round {index + 1} of {session.rounds}")
        rounds.append(_round(server, WINDOW_RUNS * session.seconds))
    iops = {name: Series(each[name] for each in rounds) for name in rounds[0]}
    shares = iops["favoured"] / iops["other"]
    return Outcome([
        ratio_row("IOPS of depth 1 beside depth 128", iops["light"], iops["light alone"], "alone",
                  Target(">=", 0.334)),
        ratio_row("IOPS of the two together", iops["both"], iops["deep alone"], "depth 128 alone",
                  Target(">=", 0.9)),
        Row("priorities 3 and 1, error (%)",
            Series(100 * abs(share / 3 - 1) for share in shares.values), Target("<=", 10),
            f"{number(iops['favoured'].median)} against {number(iops['other'].median)} IOPS"),
        ratio_row("IOPS of depth 1 beside a move", iops["beside move"], iops["light alone"],
                  "alone", Target(">=", 0.7)),
        _limit_row(session, "iops-limit", LIMIT_IOPS, Job(depth=32), "reads"),
        _limit_row(session, "bandwidth-limit", LIMIT_BYTES_PER_S,
                   Job(request_bytes=MIB // 8, depth=32), "read_bytes")])
