"""A write from a connection that has ended never lands over a later one."""

import socket

import nbd
import pytest
from harness import KIB, MIB, wait_until, wire
from harness.clients import start_write
from harness.oracle import MODES

BLOCK = 4 * KIB
CHANGES = {
    "write": lambda at: wire.request(wire.WRITE, at, BLOCK) + b"d" * BLOCK,
    "zero": lambda at: wire.request(wire.WRITE_ZEROES, at, BLOCK),
    "trim": lambda at: wire.request(wire.TRIM, at, BLOCK),
}


def wait_until_alone(server):
    wait_until(lambda: server.container()["clients"] == 1, "the other client to be gone")


def test_a_write_behind_the_dirty_bound_is_not_overtaken(ancrd, nbdkit):
    backend = nbdkit("memory", "1M")
    server = ancrd("--mode", "writeback", "--dirty-max", "16K", f"disk={backend.uri}")
    doomed, heir = wire.Client(server.socket).go(), server.connect()
    backend.hold()
    doomed.send(b"".join(CHANGES["write"](2 * block * BLOCK) for block in range(41)))
    wait_until(lambda: server.backend()["depth"])
    doomed.close()
    finish = start_write(heir, b"h" * BLOCK, 80 * BLOCK, nbd.CMD_FLAG_FUA)
    server.stats()
    backend.resume()
    finish()
    wait_until_alone(server)
    heir.flush()
    assert heir.pread(BLOCK, 80 * BLOCK) == b"h" * BLOCK


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_left_unread_in_the_socket_is_not_carried_out_late(ancrd, nbdkit, mode, change):
    """Its client's reads have used up its credit, and it has yet to take their replies."""
    backend = nbdkit("memory", "64M")
    server = ancrd("--mode", mode, f"disk={backend.uri}")
    doomed, heir = wire.Client(server.socket).go(), server.connect()
    doomed.send(wire.request(wire.READ, MIB, 32 * KIB) * 500 + CHANGES[change](0))
    doomed.socket.shutdown(socket.SHUT_WR)
    heir.pwrite(b"h" * BLOCK, 0, nbd.CMD_FLAG_FUA)
    doomed.socket.makefile("rb").read()
    assert heir.pread(BLOCK, 0) == b"h" * BLOCK


@pytest.mark.parametrize("transport", ["unix", "tcp"])
def test_a_paused_server_does_not_mix_up_the_dead_and_the_living(ancrd, image, engine, free_port,
                                                                 transport):
    port = free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", image(MIB))
    doomed, heir = wire.Client(port if transport == "tcp" else server.socket).go(), server.connect()
    server.hold()
    doomed.send(b"".join(CHANGES["write"](block * BLOCK) for block in range(8)))
    doomed.close()
    finish = start_write(heir, b"h" * BLOCK, 7 * BLOCK)
    server.resume()
    finish()
    wait_until_alone(server)
    assert heir.pread(BLOCK, 7 * BLOCK) == b"h" * BLOCK


def test_parting_writes_that_undo_nothing_are_carried_out(ancrd, image):
    """However much another client has written, and wherever it wrote before they were sent."""
    disk = image(MIB)
    server = ancrd(disk)
    leaving, busy = wire.Client(server.socket).go(), server.connect()
    busy.pwrite(b"b" * BLOCK, 0)
    for _ in range(1100):
        busy.pwrite(b"b" * BLOCK, 8 * BLOCK)
    server.hold()
    leaving.send(b"".join(CHANGES["write"](block * BLOCK) for block in range(8))
                 + wire.request(wire.DISC))
    leaving.socket.shutdown(socket.SHUT_WR)
    server.resume()
    assert [leaving.reply().error for _ in range(8)] == [0] * 8
    assert disk.read_bytes()[:8 * BLOCK] == b"d" * 8 * BLOCK


@pytest.mark.parametrize("transport", ["unix", "tcp"])
@pytest.mark.parametrize("other_leaves", [False, True])
def test_a_parting_write_replaces_an_earlier_one(ancrd, image, free_port, transport, other_leaves):
    disk, port = image(MIB), free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", disk)
    leaving = wire.Client(port if transport == "tcp" else server.socket).go()
    other = server.connect()
    other.pwrite(b"o" * BLOCK, 0)
    if other_leaves:
        other.shutdown()
    server.hold()
    leaving.send(CHANGES["write"](0) + wire.request(wire.DISC))
    leaving.socket.shutdown(socket.SHUT_WR)
    server.resume()
    assert leaving.reply().error == 0
    assert disk.read_bytes()[:BLOCK] == b"d" * BLOCK


def test_only_the_changes_of_others_count_against_a_client(ancrd, image):
    """The other writes after the hang-up, and stays. The last parting write would undo that."""
    server = ancrd(image(4 * MIB))
    leaving, other = wire.Client(server.socket).go(), server.connect()
    leaving.send(wire.request(wire.READ, MIB, 32 * KIB) * 500
                 + b"".join(wire.request(wire.WRITE, at, 1) + b"d" for at in range(1500))
                 + CHANGES["write"](3 * MIB))
    leaving.socket.shutdown(socket.SHUT_WR)
    other.pwrite(b"o" * BLOCK, 3 * MIB)
    leaving.socket.makefile("rb").read()
    assert other.pread(1500, 0) == b"d" * 1500
    assert other.pread(BLOCK, 3 * MIB) == b"o" * BLOCK


def test_a_tcp_client_whose_fin_waits_behind_its_data_is_dead_too(ancrd, image, free_port, engine):
    port = free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", image(16 * MIB))
    doomed, heir = wire.Client(port).go(), wire.Client(port).go()
    server.hold()
    doomed.socket.setblocking(False)
    doomed.socket.send(b"".join(wire.request(wire.WRITE, at, MIB) + b"d" * MIB
                                for at in range(0, 16 * MIB, MIB)))
    doomed.close()
    heir.send(wire.request(wire.WRITE, 0, BLOCK) + b"h" * BLOCK)
    server.resume()
    assert heir.reply().error == 0
    wait_until_alone(server)
    assert heir.read(0, BLOCK) == b"h" * BLOCK


@pytest.mark.parametrize("structured", [False, True])
def test_living_tcp_clients_may_overwrite_each_other(ancrd, image, free_port, engine, structured):
    port = free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", image(MIB))
    clients = [wire.Client(port).go(structured=structured) for _ in range(3)]
    for change in CHANGES.values():
        server.hold()
        for client in clients:
            client.send(change(0) * 8)
        server.resume()
        for client in clients:
            assert [client.reply().error for _ in range(8)] == [0] * 8


def test_a_client_that_was_busy_at_anothers_write_is_seen_alive_later(ancrd, image, free_port):
    port = free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", image(MIB))
    leaving, read = wire.Client(port).go(), wire.request(wire.READ, 0, BLOCK)
    leaving.send(read[:10])
    server.connect().pwrite(b"o" * BLOCK, 0)
    leaving.send(read[10:])
    assert leaving.reply(BLOCK).error == 0
    wait_until_alone(server)
    server.hold()
    leaving.send(CHANGES["write"](0) + wire.request(wire.DISC))
    leaving.socket.shutdown(socket.SHUT_WR)
    server.resume()
    assert leaving.reply().error == 0


def test_a_tcp_client_that_cannot_be_probed_is_not_taken_for_alive(ancrd, nbdkit, free_port):
    """Only the four bytes of a reply's magic number can go out ahead of the reply."""
    backend, port = nbdkit("memory", "32M"), free_port()
    server = ancrd("--listen", f"127.0.0.1:{port}", f"disk={backend.uri}")
    doomed, heir = wire.Client(port).go(), wire.Client(server.socket).go()
    write = CHANGES["write"](20 * MIB)

    def await_requests(client, count):
        wait_until(lambda: server.ctl_json("list")["containers"][0]["clients"][client]["requests"]
                   == count)

    backend.hold()
    doomed.send(write[:100])
    for probe in range(1, 5):
        heir.send(write)
        await_requests(1, probe)
        doomed.send(write[100:] + write[:100])
        doomed.receive(1)
        await_requests(0, probe)
    doomed.send(write[100:])
    await_requests(0, 5)
    server.hold()
    doomed.socket.setblocking(False)
    places = [*range(1, 7), 0, *range(7, 256)]
    doomed.socket.send(b"".join(wire.request(wire.WRITE, at * 64 * KIB, 64 * KIB) + b"d" * 64 * KIB
                                for at in places))
    doomed.close()
    heir.send(wire.request(wire.WRITE, 0, BLOCK) + b"h" * BLOCK)
    server.resume()
    await_requests(1, 5)
    backend.resume()
    assert [heir.reply().error for _ in range(5)] == [0] * 5
    wait_until_alone(server)
    assert heir.read(0, BLOCK) == b"h" * BLOCK
