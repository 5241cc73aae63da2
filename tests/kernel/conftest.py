"""The end-to-end tests' fixtures, and devices that are unmounted and detached after each test.

These tests overwrite disks, so they run only in the guest that `make check-kernel` starts.
"""

import os
from pathlib import Path

import pytest
from e2e.conftest import *  # noqa: F401, F403
from harness import run

if Path.cwd() != Path("/run/ancr-checkout"):
    raise pytest.UsageError("these tests run in a guest; use `make check-kernel`")


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.time_limit(900))


@pytest.fixture(scope="session", autouse=True)
def nbd_module():
    run("modprobe", "nbd")


class Device:
    def __init__(self, server, name, mountpoint):
        self.server, self.name, self.mountpoint = server, name, mountpoint
        self.path = self.keeper = None
        self.link = Path("/dev/ancr") / name

    def attach(self, *options):
        reply = self.server.ctl_json("attach", self.name, *options)
        self.path, self.keeper = Path(reply["device"]), reply["keeper_pid"]
        return self

    def detach(self):
        self.server.ctl("detach", self.name)

    def mount(self):
        self.mountpoint.mkdir(exist_ok=True)
        run("mount", self.path, self.mountpoint)
        return self.mountpoint

    def unmount(self):
        run("umount", self.mountpoint)

    def attribute(self, name):
        return int((Path("/sys/block") / self.path.name / name).read_text())

    def is_free(self):
        return not (Path("/sys/block") / self.path.name / "pid").exists()

    def has_keeper(self):
        try:
            return Path(f"/proc/{self.keeper}/stat").read_text().split()[2] != "Z"
        except (FileNotFoundError, ProcessLookupError):
            return False


def blank(disk):
    """A real block device that reads as zeroes."""
    run("blkdiscard", "--force", disk)
    return disk


@pytest.fixture
def disk():
    return blank("/dev/vda")


@pytest.fixture
def second_disk():
    return blank("/dev/vdb")


@pytest.fixture
def attach(lab):
    devices = []

    def make(server, *options, name="disk"):
        devices.append(Device(server, name, lab.folder / f"mount{len(devices)}"))
        return devices[-1].attach(*options)

    yield make
    for device in devices:
        device.server.ctl("detach", device.name, "--force", status=None)
        if str(device.mountpoint) in Path("/proc/mounts").read_text():
            device.unmount()


@pytest.fixture
def open_device(attach):
    """Opens a device as a file without a buffer, until the end of the test."""
    files = []

    def make(device):
        files.append(os.fdopen(os.open(device.path, os.O_RDWR), "r+b", buffering=0))
        return files[-1]

    yield make
    for file in files:
        file.close()
