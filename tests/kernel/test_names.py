"""/dev/ancr/NAME, with and without udev, and the links that udev makes."""

import os
import signal
from pathlib import Path

import pytest
from harness import MIB, run, wait_until

UDEV = ["systemd-udevd-control.socket", "systemd-udevd-kernel.socket", "systemd-udevd.service"]
ODD_NAME = "a b:'c\" $d\\x20é%*"


@pytest.fixture
def no_udev():
    run("systemctl", "stop", *UDEV)
    yield
    run("systemctl", "start", *UDEV)


def systemd_knows(path):
    unit = run("systemd-escape", "--path", "--suffix=device", path).stdout.strip()
    return run("systemctl", "is-active", unit, status=None).returncode == 0


def disconnect_behind_our_back(device):
    """As nbd-client -d does."""
    run("qemu-nbd", "--disconnect", device.path)


def test_the_name_comes_and_goes_without_udev(no_udev, ancrd, attach, image):
    server = ancrd(image(MIB), image(MIB, ODD_NAME))
    odd, device = attach(server, name=ODD_NAME), attach(server)
    assert odd.link.resolve() == odd.path and device.link.resolve() == device.path
    odd.detach()
    assert not odd.link.is_symlink() and device.link.is_symlink()
    disconnect_behind_our_back(device)
    wait_until(lambda: not device.has_keeper(), "the keeper to end")
    assert not device.link.is_symlink()


def test_a_name_that_was_left_behind_never_leads_to_another_container(no_udev, ancrd, attach,
                                                                      image):
    server = ancrd(image(MIB), image(MIB, "x:disk"))
    device = attach(server)
    os.kill(device.keeper, signal.SIGKILL)
    disconnect_behind_our_back(device)
    wait_until(device.is_free, "the device to go")
    attach(server, device.path, name="x:disk")
    assert not device.link.is_symlink()


def test_udev_tells_systemd_of_a_name_and_removes_one_that_is_left_behind(ancrd, attach, image):
    device = attach(ancrd(image(MIB, ODD_NAME)), name=ODD_NAME)
    wait_until(lambda: systemd_knows(device.link), "the device's unit")
    os.kill(device.keeper, signal.SIGKILL)
    disconnect_behind_our_back(device)
    wait_until(lambda: not device.link.is_symlink(), "the name to go")
    wait_until(lambda: not systemd_knows(device.link), "the unit to go")


def test_a_namesake_on_another_server_does_not_take_the_name(ancrd, attach, image):
    first = attach(ancrd(image(MIB)))
    other = ancrd(f"disk={image(MIB, 'other')}")
    result = other.ctl("attach", "disk")
    other.ctl("detach", "disk")
    assert "another server's" in result.stderr and f"use {result.stdout.strip()}" in result.stderr
    assert first.link.resolve() == first.path


def test_a_label_and_a_uuid_lead_to_the_device_and_not_to_its_backend(ancrd, attach, disk):
    uuid = "0a1b2c3d-0000-4000-8000-000000000001"
    links = [Path("/dev/disk/by-label/db"), Path("/dev/disk/by-uuid") / uuid]
    run("mkfs.ext4", "-q", "-L", "db", "-U", uuid, disk, "16M")
    run("udevadm", "trigger", "--settle", disk)
    assert {link.resolve() for link in links} == {Path(disk)}

    device = attach(ancrd(f"disk={disk}"))
    assert {link.resolve() for link in links} == {device.path}
    run("udevadm", "trigger", "--settle", disk)  # Among equals, the last would win.
    assert {link.resolve() for link in links} == {device.path}
    assert run("findfs", "LABEL=db").stdout == f"{device.path}\n"
