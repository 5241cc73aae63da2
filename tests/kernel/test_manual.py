"""The commands of docs/mounting.md as they are printed, against the installed service."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from harness import GIB, MIB, ROOT, random_bytes, run, wait_until

MOUNTPOINT = Path("/srv/db")
DATA = random_bytes(MIB)


def printed(heading):
    """The blocks of code under a heading."""
    page = (ROOT / "docs/mounting.md").read_text()
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^## |\Z)", page, re.M | re.S)[1]
    return re.findall(r"^```\w*\n(.*?)^```", section, re.M | re.S)


def follow(commands):
    with tempfile.TemporaryFile("w+") as output:  # A command in the background would hold a pipe.
        result = subprocess.run(["bash", "-e", "-x", "-c", f"set -o pipefail\n{commands}"],
                                stdin=subprocess.DEVNULL, stdout=output, stderr=output, timeout=300)
        output.seek(0)
        assert result.returncode == 0, output.read()


def ancrctl(*arguments):
    return json.loads(run("ancrctl", *arguments, "--json").stdout)


def mounted_device():
    return run("findmnt", "-n", "-o", "SOURCE", MOUNTPOINT, status=None).stdout.strip()


def store(name):
    with open(MOUNTPOINT / name, "wb", buffering=0) as file:
        file.write(DATA)
        os.fsync(file.fileno())


def stored():
    return {file.name for file in MOUNTPOINT.iterdir()
            if file.is_file() and file.read_bytes() == DATA}


def crash():
    run("systemctl", "kill", "--signal=KILL", "ancr")
    wait_until(lambda: not Path("/dev/ancr/db").is_symlink(), "the device to be cut off")
    run("systemctl", "start", "ancr")


@pytest.fixture(autouse=True)
def service(disk):
    """Serves "db" from the first byte of "hdd0", so that the disk shows its label too."""
    Path("/etc/ancr").mkdir(exist_ok=True)
    Path("/etc/ancr/ancr.conf").write_text(
        "[server]\ncache = 16M\nstate-dir = /var/lib/ancr\n"
        f"[backend hdd0]\npath = {disk}\n[container db]\nmap = hdd0:0:512M\nmode = writeback\n")
    run("systemctl", "start", "ancr")
    yield
    print(run("journalctl", "--no-pager", "--lines=40").stdout)
    run("umount", MOUNTPOINT, status=None)
    run("ancrctl", "detach", "db", "--force", status=None)
    run("systemctl", "stop", "ancr")
    Path("/etc/fstab").unlink(missing_ok=True)
    shutil.rmtree("/var/lib/ancr")


def test_mounting_moving_growing_and_recovering(disk, second_disk):
    mount, unmount = printed("Mounting a container")
    follow(mount)
    store("before")

    Path("/dev/disk/by-id").mkdir(exist_ok=True)
    Path("/dev/disk/by-id/NEW-DISK").symlink_to(second_disk)
    follow(*printed("Moving"))
    assert [backend["name"] for backend in ancrctl("list")["backends"]] == ["ssd0"]
    assert run("wipefs", disk).stdout == ""
    store("moved")

    follow(*printed("Growing"))
    assert shutil.disk_usage(MOUNTPOINT).total > 10 * GIB
    store("grown")

    crash()
    follow(*printed("Restarts and crashes"))
    assert stored() == {"before", "moved", "grown"}
    assert run("findfs", "LABEL=db").stdout.strip() == mounted_device()
    follow(unmount)
    assert not Path("/dev/ancr/db").is_symlink()
    assert "PR_SET_IO_FLUSHER" not in run("journalctl", "--unit=ancr").stdout


def test_fstab_starts_the_server_attaches_and_mounts():
    for commands in printed("Mounting a container"):
        follow(commands)
    run("systemctl", "stop", "ancr")
    line, start = printed("At boot")
    Path("/etc/fstab").write_text(line)
    follow(start)
    assert mounted_device() == ancrctl("list")["containers"][0]["device"]
    run("systemctl", "restart", "ancr")
    store("restarted")

    crash()
    run("umount", MOUNTPOINT)
    follow(start)
    assert stored() == {"restarted"}
    run("systemctl", "stop", "ancr")
    assert not mounted_device() and not Path("/dev/ancr/db").is_symlink()


def test_nbdfuse_and_a_loop_device(disk):
    mount, unmount = printed("Without the kernel's driver")
    follow(mount)
    loop = Path("/sys/block") / Path(mounted_device()).name / "loop"
    assert (loop / "dio").read_text() == "1\n"
    flushes = ancrctl("stats")["containers"][0]["flushes"]
    store("synced")
    assert ancrctl("stats")["containers"][0]["flushes"] > flushes
    follow(unmount)
    wait_until(lambda: not ancrctl("list")["containers"][0]["clients"], "nbdfuse to end")
    assert not loop.exists()

    run("systemctl", "stop", "ancr")
    run("mount", "-o", "ro", disk, MOUNTPOINT)
    assert stored() == {"synced"}
