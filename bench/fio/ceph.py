"""`make bench-ceph`: ancrd against qemu-nbd, over the same image of a throw-away cluster."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.ceph.cluster import POOL, Cluster, running_cluster

from . import report, servers
from .figures import Outcome, Target, ratio_row
from .job import MIB, BenchError, Job
from .session import Session, Variant, progress

IMAGE = f"{POOL}/image"
IMAGE_BYTES = 256 * MIB
ROUNDS, SECONDS, WARMING_SECONDS = 3, 3, 15
ZIPF = Job(depth=16, options=("random_distribution=zipf:0.9:0.5",))


def _measure(session: Session, cluster: Cluster) -> Outcome:
    progress("  writing the image")
    cluster.rbd("import", servers.written_image(session.scratch, IMAGE_BYTES), IMAGE)
    os.environ["CEPH_CONF"] = str(cluster.conf)
    ours = session.ancrd({"cache": {"size": 2 * IMAGE_BYTES},
                          "backend ceph": {"path": f"rbd:{IMAGE}"},
                          "container disk": {"map": "ceph"}})
    theirs = session.cleanup.enter_context(servers.qemu_nbd(
        session.scratch, f"rbd:{IMAGE}", "--read-only", "--cache=writeback"))
    variants = [Variant("ancrd", ours, ZIPF, "writethrough"),
                Variant("qemu-nbd", theirs, ZIPF, "--cache=writeback")]

    # Each starts cold, and is warmed by nothing but the load itself.
    for variant in variants:
        progress(f"  warming {variant.name}")
        variant.run(WARMING_SECONDS)
    ours.ancrctl("stats", "--reset")
    records = session.compare(variants)
    whose = f"qemu-nbd; {ours.hit_ratio():.1%} of our reads hit"
    return Outcome([ratio_row("IOPS", records[0].iops, records[1].iops, whose, Target(">=", 5))],
                   records)


def _run(build: Path) -> None:
    print(f"Zipf(0.9) 4K reads at depth {ZIPF.depth} over a Ceph image of {IMAGE_BYTES // MIB} "
          f"MiB.\nMedians of {ROUNDS} interleaved rounds of {SECONDS} s, after "
          f"{WARMING_SECONDS} s of the same load.\n", flush=True)
    with contextlib.ExitStack() as cleanup:
        progress("  starting the cluster")
        cluster = cleanup.enter_context(running_cluster())
        scratch = cleanup.enter_context(
            tempfile.TemporaryDirectory(prefix="ancr-bench-", dir="/var/tmp"))
        outcome = _measure(Session(build, Path(scratch), cleanup, ROUNDS, SECONDS, [], []), cluster)
        progress()
    print(report.outcome_text(outcome))


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    try:
        _run(Path(sys.argv[1]).resolve())
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"bench-ceph: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-ceph: interrupted")


if __name__ == "__main__":
    main()
