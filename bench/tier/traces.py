"""ancrd against bcache and dm-cache on a folder of traces, with the same size of SSD.

All three start cold and write through. The commands that reach the disk are priced by one rule.
"""

import statistics

from ..fio import report
from ..fio.figures import Row, Series, Target
from ..fio.job import BLOCK, MIB
from ..waiting import price, read_traces, touched_blocks
from . import peers
from .machine import Setup, replay

RATIOS = {"Disk time over the better peer's": Target("<=", 0.8),
          "The same on a drive that reads ahead": None,
          "SSD bytes written over bcache's": Target("<=", 1)}


def measure(setup: Setup) -> list[Row]:
    if not setup.traces:
        return [Row(name, None, target, "give TRACES=DIR") for name, target in RATIOS.items()]
    table = [["Trace", "SSD (MiB)", "Disk (s)", "Ratio", "Reading ahead (s)", "Ratio",
              "Written (MiB)", "Ratio"]]
    ratios: dict[str, list[float]] = {name: [] for name in RATIOS}
    for trace, requests in read_traces(setup.traces, setup.trace_requests).items():
        ssd_bytes = max(touched_blocks(requests) * BLOCK // 4 // MIB * MIB, peers.MIN_SSD_BYTES)
        runs = [replay(setup, requests, ssd_bytes // 50 // BLOCK * BLOCK, ssd_bytes),
                *(peers.traffic(setup.build, setup.scratch, peer, trace, requests, ssd_bytes)
                  for peer in peers.PEERS)]
        plain, ahead = zip(*(price(run.disk_commands) for run in runs))
        written = tuple(run.ssd_written_bytes / MIB for run in runs)
        table.append([ascii(trace)[1:-1], str(ssd_bytes // MIB)])
        for name, figures, baseline in zip(RATIOS, (plain, ahead, written),
                                           (min(plain[1:]), min(ahead[1:]), written[1])):
            ratios[name].append(figures[0] / baseline)
            table[-1] += [", ".join(f"{each:.1f}" for each in figures), f"{ratios[name][-1]:.2f}"]
    print(f"  Figures are ancr's, bcache's and dm-cache's.\n{report.columns(table)}\n")
    return [Row(f"{name}, {summary}", Series([value]), RATIOS[name])
            for name, values in ratios.items()
            for summary, value in [("mean", statistics.mean(values)), ("worst", max(values))]]
