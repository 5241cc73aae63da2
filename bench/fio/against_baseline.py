"""One container on a fast file, against an older build of ancrd."""

from . import servers
from .figures import Outcome, Row, Target, ratio_row
from .job import GIB, MIB, Job
from .servers import Ancrd
from .session import Session, Variant, warm

TARGET = Target(">=", 0.95)
# The sizes of the cache and of the file.
CACHED, UNCACHED = (256 * MIB, 128 * MIB), (4 * MIB, GIB // 2)
CASES = {
    "cached, depth 32": (CACHED, Job(depth=32)),
    "cached, depth 1": (CACHED, Job()),
    "cached, 1M": (CACHED, Job("read", MIB, depth=8)),
    "uncached, depth 32": (UNCACHED, Job(depth=32)),
    "uncached, depth 1": (UNCACHED, Job()),
}


def baseline(session: Session) -> Outcome:
    if not session.baseline:
        return Outcome([Row("IOPS, ratio", None, TARGET, "needs --baseline")])
    pairs = {}
    for cache_bytes, file_bytes in CACHED, UNCACHED:
        pairs[cache_bytes, file_bytes] = [
            session.cleanup.enter_context(Ancrd(session.scratch, build, {
                "cache": {"size": cache_bytes},
                "backend file": {"path": servers.written_image(session.scratch, file_bytes)},
                "container disk": {"map": "file"}}, session.ancrd_options))
            for build in (session.build, session.baseline)]
    for server in pairs[CACHED]:
        warm(server)
    rows = []
    for name, (sizes, job) in CASES.items():
        new, old = session.compare([Variant("ancrd", server, job) for server in pairs[sizes]])
        rows.append(ratio_row(f"IOPS, {name}", new.iops, old.iops, "baseline", TARGET))
    return Outcome(rows)
