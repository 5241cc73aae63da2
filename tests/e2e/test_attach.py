"""attach and detach, as far as they go without the kernel's driver. tests/kernel has the rest."""

import ctypes
import json
import re
import socket
from pathlib import Path

import nbd
import pytest
from harness import MIB, wait_until


class Caller:
    """A control connection that has made one of the keeper's requests."""

    def __init__(self, server, command, name="disk"):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(server.control))
        self.socket.sendall(json.dumps({"version": 1, "command": command, "name": name}).encode()
                            + b"\n")
        self.reply = self.hear()

    def hear(self):
        """The next line, and not a byte more. None at the end."""
        with self.socket.makefile("rb", buffering=0) as lines:
            return json.loads(lines.readline() or "null")


def witness(server, name="disk"):
    caller = Caller(server, "witness", name)
    caller.greeting = caller.hear()
    assert caller.greeting["size_bytes"] == server.container(name)["size_bytes"]
    return caller


@pytest.mark.skipif(Path("/sys/module/nbd").exists(), reason="this kernel has the nbd module")
@pytest.mark.parametrize("command", ["attach", "detach"])
def test_a_missing_module_is_explained(ancrd, image, command):
    result = ancrd(image(MIB)).ctl(command, "disk", status=1)
    assert "modprobe nbd" in result.stderr and not result.stdout


def test_an_unknown_container_is_named(ancrd, image):
    assert '"other"' in ancrd(image(MIB)).ctl("attach", "other", status=1).stderr


@pytest.mark.parametrize("wrong", [
    "/dev/sda", "/dev/nbd", "/dev/nbd1p1", "--connections=0", "--connections=17",
    "--sector-size=513", "--sector-size=8K", "--timeout=soon", "--timeout=10ms",
    "--reconnect-timeout=25h"])
def test_wrong_usage_is_quoted(ancrd, image, wrong):
    result = ancrd(image(MIB)).ctl("attach", "disk", wrong, status=2)
    assert wrong.split("=")[-1] in result.stderr


def test_a_witness_hears_of_a_clean_stop_only_once_the_data_is_out(ancrd, image):
    path = image(MIB)
    server = ancrd("--mode", "writeback", path)
    heard = witness(server)
    server.connect().pwrite(b"dirty", 0)
    server.process.terminate()
    assert heard.hear() == {"clean": True, "place": heard.greeting["place"]}
    assert path.read_bytes().startswith(b"dirty")
    server.wait()


def test_a_witness_hears_nothing_of_a_crash(ancrd, image):
    server = ancrd(image(MIB))
    heard = witness(server)
    server.kill()
    assert heard.hear() is None


def test_a_stop_that_loses_data_is_clean_only_for_the_other_containers(ancrd, nbdkit, image):
    backend = nbdkit("memory", "1M")
    server = ancrd("--mode", "writeback", f"far={backend.uri}", image(MIB))
    far, near = witness(server, "far"), witness(server)
    backend.fail("pwrite")
    server.connect("far").pwrite(bytes(4096), 0)
    server.stop(status=1)
    assert far.hear() is None and near.hear()["clean"]


@pytest.fixture
def pooled(ancrd, image, folder):
    server = ancrd("--state-dir", folder / "state", image(MIB))
    server.ctl("add-backend", "pool", image(16 * MIB, "pool"))
    server.ctl("create", "db", "4M")
    return server


def test_a_witness_hears_of_a_resize(pooled):
    heard = witness(pooled, "db")
    pooled.ctl("resize", "db", "8M")
    assert heard.hear()["size_bytes"] == 8 * MIB


def test_the_next_server_gives_the_place_that_a_container_has_moved_to(pooled, image):
    heard = witness(pooled, "db")
    pooled.ctl("add-backend", "other", image(16 * MIB, "other"))
    pooled.ctl("move", "db", "--to", "other")
    pooled.restart()
    place = heard.hear()["place"]
    assert heard.greeting["place"] != place == witness(pooled, "db").greeting["place"]


def test_a_witness_hears_of_a_move_before_a_crash(pooled, image):
    heard = witness(pooled, "db")
    pooled.ctl("add-backend", "other", image(16 * MIB, "other"))
    pooled.ctl("move", "db", "--to", "other")
    pooled.kill()
    pooled.start()
    assert heard.hear() == witness(pooled, "db").greeting != heard.greeting


def test_a_container_in_mid_move_is_promised_no_place(pooled, image):
    heard = witness(pooled, "db")
    pooled.connect("db").pwrite(b"x" * 4 * MIB, 0)
    pooled.ctl("add-backend", "other", image(16 * MIB, "other"))
    pooled.ctl("move", "db", "--to", "other", "--rate", "64K", "--no-wait")
    pooled.stop()
    assert heard.hear() == {"clean": True, "place": 0}


def test_a_container_has_one_witness_at_a_time(ancrd, image):
    server = ancrd(image(MIB))
    first = witness(server)
    assert "already attached" in server.ctl("attach", "disk", status=1).stderr
    first.socket.close()
    wait_until(lambda: Caller(server, "witness").reply["ok"], "the first to be forgotten")


def test_a_refused_io_flusher_is_mentioned_once_and_only_for_a_device(ancrd, image):
    def drop_cap_sys_resource():
        pr_capbset_drop, cap_sys_resource = 24, 24
        ctypes.CDLL(None).prctl(pr_capbset_drop, cap_sys_resource, 0, 0, 0)

    server = ancrd(image(MIB), image(MIB, "other"), preexec_fn=drop_cap_sys_resource)
    assert "PR_SET_IO_FLUSHER" not in server.log
    witness(server), witness(server, "other")
    assert server.log.count("PR_SET_IO_FLUSHER") == 1 and "CAP_SYS_RESOURCE" in server.log


def test_list_shows_the_largest_sector_of_a_containers_backends(ancrd, nbdkit):
    small, large = (nbdkit("memory", "1M", f"blocksize-minimum={size}",
                           filters=["blocksize-policy"]) for size in (512, 4096))
    server = ancrd(config=f"[backend a]\npath = {small.uri}\n[backend b]\npath = {large.uri}\n"
                          "[container db]\nmap = a b\n")
    listed = server.ctl_json("list")
    assert [backend["sector_bytes"] for backend in listed["backends"]] == [512, 4096]
    [db] = listed["containers"]
    assert db["sector_bytes"] == 4096
    assert (db["device"], db["link"], db["cut_off"]) == (None, None, False)
    assert re.search(r"^db .* - +4K +a:0:1M$", server.ctl("list").stdout, re.M)


def test_the_kernels_connections_need_no_tls(ancrd, image, folder):
    (folder / "keys.psk").write_text(f"alice:{'ab' * 32}\n")
    path = image(MIB, seed=1)
    client = nbd.NBD()
    client.connect_socket(Caller(ancrd("--tls-psk", folder / "keys.psk", path),
                                 "connect").socket.detach())
    assert client.pread(100, 0) == path.read_bytes()[:100]
