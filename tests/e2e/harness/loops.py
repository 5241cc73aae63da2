"""Loop devices, partitions and mounts. Import the fixture `loops`; it skips without root."""

import contextlib
import os
from pathlib import Path

import pytest

from .basics import run, wait_until


class Loops:
    def __init__(self, folder):
        self.folder, self.devices, self.mounts = folder, [], []

    def attach(self, file, offset=0, size=0, read_only=False):
        result = run("losetup", "--find", "--show", "--partscan", "--offset", offset,
                     "--sizelimit", size, *["--read-only"] * read_only, file, status=None)
        if result.returncode and not self.devices:
            pytest.skip(f"no loop device is to be had: {result.stderr}")
        assert not result.returncode, result.stderr
        self.devices.append(Path(result.stdout.strip()))
        return self.devices[-1]

    def detach(self, device):
        """One that is still open goes when it is closed."""
        self.devices.remove(device)
        run("losetup", "--detach", device)

    def partition(self, device, number, offset, size):
        run("addpart", device, number, offset // 512, size // 512)
        node = Path(f"{device}p{number}")
        wait_until(node.exists, f"{node} to appear")
        return node

    def mount(self, source, *options, name="mounted"):
        place = self.folder / name
        place.mkdir(exist_ok=True)
        result = run("mount", *options, source, place, status=None)
        if result.returncode:
            pytest.skip(f"cannot mount: {result.stderr}")
        self.mounts.append(place)
        return place

    def unmount(self, place, *options):
        self.mounts.remove(place)
        run("umount", *options, place)


@pytest.fixture
def loops(lab):
    if os.geteuid() or not os.path.exists("/dev/loop-control"):
        pytest.skip("needs root and loop devices")
    made = Loops(lab.folder)
    yield made
    with contextlib.ExitStack() as undo:
        for device in made.devices:
            undo.callback(made.detach, device)
        for place in made.mounts:
            undo.callback(made.unmount, place, "--lazy")
