"""Who a container's clients are: `exclusive`, `disconnect`, and what `list` and `top` show."""

import errno
import os
import subprocess
import sys

import pytest
from harness import MIB, nbd_error, wait_until, wire
from harness.control import Control

ODD_NAME = b'a\x1b[2J"\xff\n'
HOLDER = f"""
import nbd, sys
open("/proc/self/comm", "wb", buffering=0).write({ODD_NAME!r})
handle = nbd.NBD()
handle.connect_uri(sys.argv[1])
print(flush=True)
sys.stdin.read()
"""


@pytest.fixture
def other_process():
    """Call it to connect another process, which has an odd name."""
    started = []

    def start(server):
        started.append(subprocess.Popen([sys.executable, "-c", HOLDER, server.uri()],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert started[-1].stdout.readline()
        return started[-1]

    yield start
    for process in started:
        process.communicate()


def write(client):
    return client.ask(wire.WRITE, 0, 1, payload=b"x")


def device_socket(server):
    """A connection as the keeper of an attached device gets it."""
    with Control(server) as control:
        control.send("connect", name="disk")
        with control.socket.makefile("rb", buffering=0) as lines:
            assert b'"ok":true' in lines.readline()
        client = wire.Client.__new__(wire.Client)
        client.socket = control.socket.dup()
    client.receive(18)
    client.send(b"\0\0\0\3")
    return client.go()


def test_a_second_process_may_only_read_and_is_told_who_writes(ancrd, image, other_process):
    server = ancrd("--exclusive", image(MIB))
    holder = other_process(server)
    second = server.connect(full_info=True)
    assert second.is_read_only() and second.pread(1, 0) == b"\0"
    assert f"process {holder.pid} (a\\x1b[2J" in second.get_export_description()
    assert f"process {holder.pid}" in server.log
    for change in (lambda: second.pwrite(b"x", 0), lambda: second.trim(1, 0),
                   lambda: second.zero(1, 0)):
        with nbd_error(errno.EPERM):
            change()
    assert b"process %d" % holder.pid in write(wire.Client(server.socket).go(structured=True)).data

    holder.kill()
    holder.wait()
    for connection in [server.connect() for _ in range(3)]:
        connection.pwrite(b"x", 0)
    with nbd_error(errno.EPERM):
        second.pwrite(b"x", 0)


def test_a_host_is_one_client(ancrd, image, free_port):
    port = free_port()
    server = ancrd("--listen", port, image(MIB))
    server.ctl("set", "disk.exclusive=yes")
    own = [wire.Client(port).go() for _ in range(2)]
    stranger = wire.Client(port, source="127.0.0.2").go(structured=True)
    assert [write(client).error for client in own] == [0, 0]
    assert b"127.0.0.1" in write(stranger).data and server.connect().is_read_only()


def test_a_device_keeps_its_place_while_it_reconnects(ancrd, image):
    server = ancrd("--exclusive", image(MIB))
    with Control(server) as keeper:
        keeper.call("witness", name="disk")
        sockets = [device_socket(server) for _ in range(2)]
        assert "ancrctl detach" in server.ctl("disconnect", "disk").stderr
        assert all(each.is_hung_up() for each in sockets)
        reader = server.connect(full_info=True)
        assert "attached device" in reader.get_export_description()
        assert write(device_socket(server)).error == 0
    assert not server.connect().is_read_only()


def test_a_device_is_refused_rather_than_made_read_only(ancrd, image):
    server = ancrd("--exclusive", image(MIB))
    writer = server.connect()
    with Control(server) as keeper:
        keeper.send("connect", name="disk")
        assert f"process {os.getpid()}" in keeper.receive()["error"]
    writer.pwrite(b"x", 0)


def test_disconnect_picks_a_process_a_connection_or_a_host(ancrd, image, free_port, other_process):
    port = free_port()
    server = ancrd("--listen", port, image(MIB), image(MIB, "other"))
    local, neighbour = server.connect(), server.connect("other")
    process = other_process(server)
    near = [wire.Client(port).go() for _ in range(2)]
    far = [wire.Client(port, source="127.0.0.2").go() for _ in range(2)]

    def disconnect(*who):
        return server.ctl_json("disconnect", "disk", *who)["connections"]

    assert disconnect(process.pid) == 1
    assert disconnect("%s:%d" % near[0].socket.getsockname()) == 1 and near[0].is_hung_up()
    assert disconnect("127.0.0.2") == 2 and all(client.is_hung_up() for client in far)
    for wrong in (process.pid, "", "::", "[", "process "):
        assert f'no client "{wrong}"' in server.ctl("disconnect", "disk", wrong, status=1).stderr
    assert near[1].read(0, 1) == local.pread(1, 0)
    assert disconnect() == 2 and server.container()["clients"] == 0
    assert disconnect() == 0 and neighbour.pread(1, 0) == b"\0"
    assert '"nothing"' in server.ctl("disconnect", "nothing", status=1).stderr


def test_list_and_top_name_each_client_and_give_its_rates(ancrd, image, other_process):
    server = ancrd(image(MIB))
    process, busy = other_process(server), server.connect()

    def busy_rates():
        busy.pread(4096, 0)
        return server.ctl_json("list")["containers"][0]["clients"][1]

    rates = wait_until(busy_rates)
    assert rates["read_bytes_per_s"] == pytest.approx(4096 * rates["reads_per_s"])
    assert rates["pid"] == os.getpid() and rates["writes_per_s"] == 0
    wait_until(lambda: busy_rates()["reads_per_s"] > 0)
    idle = server.ctl_json("top", "--interval", "1ms")["clients"][0]
    assert (idle["pid"], idle["container"], idle["reads_per_s"]) == (process.pid, "disk", 0)
    assert idle["command"] == 'a\\x1b[2J"\\xff\\x0a'
    for text in server.ctl("list").stdout, server.ctl("top", "--interval", "1ms").stdout:
        assert f"process {process.pid} (a" in text and "\x1b" not in text
