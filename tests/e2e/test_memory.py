"""The server in a cgroup with little memory."""

import os
import re
from pathlib import Path

import pytest
from harness import MIB, SANITIZED, run


def own_cgroup():
    """The folder of this process's memory cgroup, and the name of its limit."""
    groups = Path("/proc/self/cgroup").read_text()
    if version_1 := re.search(r"^\d+:memory:(.*)", groups, re.M):
        return Path("/sys/fs/cgroup/memory" + version_1[1]), "memory.limit_in_bytes"
    return Path("/sys/fs/cgroup" + re.search(r"^0::(.*)", groups, re.M)[1]), "memory.max"


@pytest.fixture
def cramped(lab):
    """Starts a server in a cgroup of 128 MiB."""
    parent, limit = own_cgroup()
    group = parent / lab.folder.name
    try:
        group.mkdir()
    except OSError as error:
        pytest.skip(f"cannot make a cgroup: {error}")
    try:
        if SANITIZED or not (group / limit).exists():
            pytest.skip("needs the memory controller, and a server without sanitizers")
        (group / limit).write_text("128M")
        yield lambda *arguments: lab.ancrd(
            *arguments, preexec_fn=lambda: (group / "cgroup.procs").write_text(str(os.getpid())))
    finally:
        lab.close()
        group.rmdir()


def test_the_cache_cannot_be_set_to_all_of_the_memory(cramped, image):
    server = cramped(image(MIB))
    for size in ("128M", "100%", "120M"):
        assert "it can grow to" in server.ctl("set", f"cache.size={size}", status=1).stderr


def test_the_largest_cache_leaves_room_for_greedy_clients(cramped, image):
    server = cramped("--cache", "128M", "--mode", "writeback", "--sequential-cutoff", "off",
                     image(256 * MIB))
    assert "will not fit" in server.log
    jobs = [word for size in ("64k", "1M", "32M") for word in (f"--name={size}", f"--bs={size}")]
    run("fio", "--ioengine=nbd", f"--uri={server.uri()}", "--rw=randrw", "--size=256M",
        "--io_size=128M", "--iodepth=16", "--numjobs=3", *jobs)
    assert server.container()["errors"] == 0
