"""Load for a long time on healthy backends. A wrong byte, an error or a timeout fails it."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import POOL
from harness import MIB, run
from harness.oracle import MODES, Oracle
from harness.remote import config, make_certificates, tcp_nbdkit

SIZE = 16 * MIB
KINDS = ["file", "block_device", "nbd_unix", "nbd_tcp", "nbd_tls", "ceph"]
ENGINES = 2
PHASES, RACE_SHARES = 3, 6
SHARE_S = float(os.environ.get("SOAK_SECONDS", 600)) / ENGINES / (len(KINDS) * PHASES + RACE_SHARES)

pytestmark = pytest.mark.time_limit(RACE_SHARES * SHARE_S + 300)


@pytest.fixture
def file(image):
    return image(SIZE)


@pytest.fixture
def block_device(loops, file):
    return loops.attach(file)


@pytest.fixture
def nbd_unix(nbdkit, file):
    return nbdkit("file", file, plain=True).uri


@pytest.fixture
def nbd_tcp(lab, file):
    return f"nbd://127.0.0.1:{tcp_nbdkit(lab, 'file', file).port}"


@pytest.fixture
def nbd_tls(lab, file):
    keys = make_certificates(lab.folder / "keys")
    port = tcp_nbdkit(lab, "--tls=require", f"--tls-certificates={keys}", "file", file).port
    return f"nbds://localhost:{port}/?tls-certificates={keys}"


@pytest.fixture
def ceph(cluster, engine, monkeypatch):
    monkeypatch.setenv("CEPH_CONF", str(cluster.conf))
    monkeypatch.delenv("CEPH_ARGS", raising=False)
    cluster.rbd("create", f"{POOL}/{engine}", "--size", f"{SIZE}B")
    return f"rbd:{POOL}/{engine}"


def fio(server, *options, seconds=None):
    timed = ["--time_based", f"--runtime={int(seconds * 1000)}ms"] if seconds else []
    run("fio", "--name=soak", "--ioengine=nbd", f"--uri={server.uri()}", "--bs=4k",
        "--verify_fatal=1", "--verify_state_save=0", *timed, *options,
        cwd=server.folder, timeout=None)


def serve(ancrd, source):
    return ancrd("--cache", "4M", config=config(source, "timeout = 20s"))


def assert_never_blamed(server):
    backend = server.backend()
    assert backend["reads"] and (backend["state"], backend["errors"]) == ("ok", 0)
    server.stop()
    assert "error:" not in server.log


@pytest.mark.parametrize("kind", KINDS)
def test_verified_load(ancrd, engine, kind, request):
    server = serve(ancrd, request.getfixturevalue(kind))
    seed = random.randrange(1 << 32)
    print(f"seed {seed}")

    # Every kind of request, at any offset, in each mode.
    oracle = Oracle(server, bytes(SIZE), seed=seed, longest=MIB)
    for mode in MODES:
        server.ctl("set", f"far.mode={mode}")
        end = time.monotonic() + SHARE_S / len(MODES)
        while time.monotonic() < end:
            oracle.exercise(20)
    del oracle

    # A deep queue, through the cleaner.
    server.ctl("set", "far.mode=writeback")
    fio(server, "--rw=write", "--iodepth=32", "--verify=crc32c")
    fio(server, "--rw=randwrite", "--iodepth=32", "--verify=crc32c", "--verify_backlog=2048",
        "--fsync=1000", f"--randseed={seed}", seconds=SHARE_S)

    # One read at a time, so that the backend is idle between any two.
    server.ctl("set", "far.mode=passthrough")
    server.ctl("drop")
    end = time.monotonic() + SHARE_S
    while time.monotonic() < end:  # A verifying read ends after one pass, even with time_based.
        fio(server, "--rw=randread", "--iodepth=1", "--verify=crc32c")
    assert_never_blamed(server)


def test_quick_replies_on_a_crowded_machine(lab, ancrd, engine):
    """Now and then a reply is read before the poll that it woke has been reported."""
    servers = [serve(ancrd, lab.nbdkit("--threads=1", "null", "4T", plain=True).uri)
               for _ in range(3)]
    with ThreadPoolExecutor(len(servers)) as pool:
        for load in [pool.submit(fio, server, "--rw=randread", "--iodepth=1", "--norandommap",
                                 "--verify=pattern", "--verify_pattern=0x00",
                                 seconds=RACE_SHARES * SHARE_S) for server in servers]:
            load.result()
    for server in servers:
        assert_never_blamed(server)
