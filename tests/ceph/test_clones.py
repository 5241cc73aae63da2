"""Data is never reported as a hole, whichever ancestor of an image holds it."""

import os
import random
from pathlib import Path

import pytest
from harness import KIB, MIB, run
from harness.clients import read_all
from harness.conformance import holes

SIZE = 32 * MIB


def clone(cluster, parent, *options):
    cluster.rbd("snap", "create", f"{parent}@base")
    cluster.rbd("clone", "--rbd-default-clone-format=2", f"{parent}@base", f"{parent}c", *options)
    return f"{parent}c"


def assert_holes_are_empty(client):
    data = read_all(client)
    assert [(start, end) for start, end in holes(client)
            if data.count(0, start, end) != end - start] == []


@pytest.fixture
def old_librbd(folder):
    """The environment for a server. The stub makes the stand-in load the real library by path."""
    real = Path(run("cc", "-print-file-name=librbd.so.1").stdout.strip()).resolve()
    run("cc", "-shared", f"-Wl,-soname,{real}", "-o", folder / "stub.so", "-xc", "/dev/null")
    run("cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-o", folder / "librbd.so.1",
        Path(__file__).with_name("old_librbd.c"), "-Wl,--no-as-needed", folder / "stub.so")
    return {**os.environ, "LD_LIBRARY_PATH": str(folder)}


def test_an_old_librbd_hides_no_inherited_data(ancrd, cluster, rbd_image, old_librbd):
    parent = rbd_image(SIZE)
    ancrd(f"rbd:{parent}").connect().pwrite(b"inherited", 5 * MIB)
    child = clone(cluster, parent)
    cluster.rbd("snap", "create", f"{child}@then")
    for spec in child, f"{child}@then":
        client = ancrd(f"rbd:{spec}", env=old_librbd).connect()
        assert_holes_are_empty(client)
        assert holes(client)


@pytest.mark.parametrize("seed", [1, 4])
def test_three_generations_with_snapshots_and_trims(ancrd, cluster, rbd_image, seed):
    chance = random.Random(seed)

    def layout():
        return chance.choice([[], [], ["--object-size=1M", "--stripe-unit=1M", "--stripe-count=1"],
                              ["--stripe-unit=64K", "--stripe-count=3"]])

    spec = rbd_image(SIZE, *layout())
    for _ in range(3):
        server = ancrd("--mode", "passthrough", f"rbd:{spec}")
        client = server.connect()
        for step in range(9):
            at = chance.randrange(0, SIZE - 4 * MIB, chance.choice([4 * KIB, MIB, 4 * MIB]))
            if step == 4:
                cluster.rbd("snap", "create", f"{spec}@middle")
            elif chance.random() < 0.6:
                client.pwrite(b"x" * chance.choice([512, 300 * KIB, 2 * MIB]), at)
            else:
                chance.choice([client.trim, client.zero])(chance.choice([MIB, 4 * MIB]), at)
            if step % 4 == 0:
                assert_holes_are_empty(client)
        server.stop()
        assert_holes_are_empty(ancrd(f"rbd:{spec}@middle").connect())
        spec = clone(cluster, spec, *layout())
