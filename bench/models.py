"""`make bench-models`: each model against its simulation, over a grid of cache sizes."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from .fio import report
from .fio.figures import Outcome, Row, Series, Target
from .fio.session import progress

OBJECTS = 20_000
CACHE_SHARES = (0.005, 0.02, 0.1, 0.3, 0.6)
CHUNKS = 5
TARGET = Target("<=", 0.02)

_POLICIES = ("lru", "q-lru", "random", "2-lru")
_TRAFFICS = ("--alpha 0.8", "--traffic onoff")
SCENARIOS = (
    *(f"{traffic} --policy {policy}"
      for traffic in (*_TRAFFICS, "--alpha 1.2") for policy in _POLICIES),
    *(f"{traffic} --levels 3 {copies}" for traffic in _TRAFFICS
      for copies in ("--copy everywhere", "--copy probabilistically", "--policy random")),
    *(f"--chunks {CHUNKS} --policy glru{step}" for step in ("", " --d 2", " --growth 1")),
    "--policy qi-lru",
    "--policy knapsack",
)


def _error(build: Path, scenario: str, size: int) -> float:
    command = [str(build / "ancr-sim"), "model", *scenario.split(), f"--objects={OBJECTS}",
               f"--size={size}", "--simulate", "--json"]
    answer = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return abs(float(answer["hit_ratio"] - answer["simulation"]["hit_ratio"]))


def _worst(build: Path, scenario: str) -> Row:
    progress(f"  {scenario}")
    catalogue = OBJECTS * (CHUNKS if "--chunks" in scenario else 1)
    error, share = max((_error(build, scenario, round(share * catalogue)), share)
                       for share in CACHE_SHARES)
    return Row(scenario, Series([error]), TARGET, f"with {share:.1%} of the catalogue")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench-models", description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    build = parser.parse_args().build
    print("The largest difference between modelled and simulated hit ratio", flush=True)
    try:
        rows = [_worst(build, scenario) for scenario in SCENARIOS]
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(f"bench-models: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-models: interrupted")
    progress()
    print(report.outcome_text(Outcome(rows)))
    if any(row.verdict != "met" for row in rows):
        sys.exit("bench-models: a target was missed")


if __name__ == "__main__":
    main()
