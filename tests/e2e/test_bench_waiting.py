"""The waiting benchmark prices what a real server's backend is asked to read."""

import sys

from harness import BUILD, GIB, ROOT, run
from test_sim import csv


def bench(folder, **options):
    return run(sys.executable, "-m", "bench.waiting", "--build", BUILD, "--requests", 200,
               "--jobs", 1, folder, cwd=ROOT, **options)


def test_reads_that_share_nothing_each_cost_a_seek(folder):
    (folder / "far.csv").write_text(csv(("R", 0, (200 - i) * GIB // 8, 4096) for i in range(200)))
    rows = [line.split(None, 1)[1].split() for line in bench(folder).stdout.splitlines()
            if "far.csv" in line]
    assert rows[0] == ["1.6,", "1.6,", "1.6", "1.00,", "1.00,", "1.00"]


def test_a_malformed_trace_is_named_with_its_line(folder):
    (folder / "bad.csv").write_text(csv([("R", 0, 0, 4096), ("R", 0, "x", 4096)]))
    assert "bad.csv:3" in bench(folder, status=1).stderr
