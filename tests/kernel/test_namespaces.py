"""A keeper in a PID and a network namespace of its own, as in a container."""

import os
import subprocess
from pathlib import Path

import pytest
from harness import BUILD, MIB, run, wait_until

OLD_DRIVER = os.uname().release.startswith("6.1.")


@pytest.fixture
def inside(request):
    """Runs ancrctl in namespaces that last until the end of the test."""
    with subprocess.Popen(["unshare", *request.param.split(), "--fork", "sh", "-c", "echo; cat"],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        first = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().strip()
        yield lambda server, *arguments, **options: run(
            "nsenter", "--all", "--target", first, BUILD / "ancrctl", "--control", server.control,
            *arguments, **options)


@pytest.mark.parametrize("inside", ["--pid --mount-proc", "--pid"], indirect=True)
def test_a_keeper_in_a_pid_namespace_stays(ancrd, image, inside):
    path = image(MIB, seed=1)
    server = ancrd(path)
    device = Path(inside(server, "attach", "disk", "--reconnect-timeout", "20s").stdout.strip())
    try:
        server.restart()
        assert device.read_bytes() == path.read_bytes()
        assert "already attached" in inside(server, "attach", "disk", status=1).stderr
    finally:
        inside(server, "detach", "disk", "--force")


@pytest.mark.skipif(not OLD_DRIVER, reason="this driver answers in any network namespace")
@pytest.mark.parametrize("inside", ["--net"], indirect=True)
def test_a_driver_that_is_out_of_reach_is_not_called_missing(ancrd, image, inside):
    assert "network namespace" in inside(ancrd(image(MIB)), "attach", "disk", status=1).stderr


@pytest.mark.skipif(OLD_DRIVER, reason="this driver answers in no other network namespace")
@pytest.mark.parametrize("inside", ["--net"], indirect=True)
def test_a_keeper_in_a_network_namespace_replaces_a_dead_socket(ancrd, image, inside):
    path = image(MIB, seed=1)
    server = ancrd(path)
    device = inside(server, "attach", "disk", "--connections", 1, "--timeout", "2s",
                    "--reconnect-timeout", "20s").stdout.strip()
    try:
        timeouts = run("dmesg").stdout.count("timed out")
        server.hold()
        with subprocess.Popen(["cmp", device, path]) as reader:
            wait_until(lambda: run("dmesg").stdout.count("timed out") > timeouts, "a timeout")
            server.resume()
        assert reader.returncode == 0
    finally:
        inside(server, "detach", "disk", "--force")


def test_attach_warns_when_its_pid_namespace_ends_with_it(ancrd, image):
    server = ancrd(image(MIB))
    result = run("unshare", "--pid", "--fork", BUILD / "ancrctl", "--control", server.control,
                 "attach", "disk")
    server.ctl("detach", "disk")
    assert "will not reconnect" in result.stderr
