"""iops-limit and bandwidth-limit, as clients and operators meet them. The rig checks the rates."""

import select
import socket

import pytest
from harness import KIB, MIB, clients, run, wait_until, wire


def has_reply(client):
    return bool(select.select([client.socket], [], [], 0)[0])


def held(server, place=None, request=wire.request(wire.READ, 0, MIB)):
    """A client whose request waits for a limit of a few bytes a second."""
    client = wire.Client(place or server.socket).go()
    client.send(wire.request(wire.FLUSH) + request)
    assert client.reply().error == 0
    return client


@pytest.mark.parametrize("lifted", ["off", "1G/s"])
def test_a_held_request_has_no_buffer_and_starts_once_the_limit_is_lifted(ancrd, image, lifted):
    server = ancrd("--bandwidth-limit", "10", image(MIB))
    client = held(server)
    stats = server.stats()
    assert stats["server"]["buffered_bytes"] == 0 and not has_reply(client)
    assert stats["containers"][0]["bandwidth_limit_bytes_per_s"] == 10

    server.ctl("set", f"disk.bandwidth-limit={lifted}")
    assert client.reply(MIB).data == bytes(MIB)
    assert server.container()["limit_wait_us"] > 0


def test_hits_count_and_a_neighbour_does_not(ancrd, image):
    server = ancrd(image(MIB), image(MIB, "free"))
    limited, neighbour = wire.Client(server.socket).go(), server.connect("free")
    limited.read(0, 4 * KIB)
    server.ctl("set", "disk.iops-limit=1")
    limited.send(wire.request(wire.READ, 0, 4 * KIB) * 200)
    for _ in range(200):
        neighbour.pread(4 * KIB, 0)
    assert server.container()["reads"] < 100
    server.ctl("set", "disk.iops-limit=off")
    assert [limited.reply(4 * KIB).error for _ in range(200)] == [0] * 200


def test_only_payloads_count_as_bytes(ancrd, image):
    server = ancrd("--bandwidth-limit", "1", image(MIB))
    client = server.connect()
    client.zero(MIB, 0)
    client.trim(MIB, 0)
    client.block_status(MIB, 0, lambda *extents: 0)
    client.flush()
    with clients.nbd_error():
        client.pread(MIB, 1)
    stats = server.container()
    assert stats["limit_wait_us"] == 0 and stats["flush_p99_us"] > 0


@pytest.mark.parametrize("tcp", [False, True])
def test_a_client_that_hangs_up_while_held_leaves_and_writes_nothing(ancrd, image, free_port, tcp):
    path, port = image(MIB), free_port()
    server = ancrd("--bandwidth-limit", "10", "--listen", port, path)
    held(server, tcp and port, wire.request(wire.WRITE, 0, 4 * KIB) + b"x" * 4 * KIB).close()
    wait_until(lambda: server.container()["clients"] == 0)
    server.stop()
    assert path.read_bytes() == bytes(MIB)


def test_writes_ahead_of_an_orderly_goodbye_are_all_made(ancrd, image):
    path = image(MIB)
    server = ancrd("--iops-limit", "20", path)
    client = wire.Client(server.socket).go()
    client.send(b"".join(wire.request(wire.WRITE, at, 1) + b"x" for at in range(12))
                + wire.request(wire.DISC))
    client.socket.shutdown(socket.SHUT_WR)
    assert [client.reply().error for _ in range(12)] == [0] * 12
    assert path.read_bytes().startswith(b"x" * 12)


def test_a_held_client_delays_neither_a_disconnect_nor_a_stop(ancrd, image, engine):
    server = ancrd("--bandwidth-limit", "10", image(MIB))
    first = held(server)
    assert server.ctl_json("disconnect", "disk")["warning"] is None
    assert first.is_hung_up() and server.container()["clients"] == 0
    second = held(server)
    server.stop()
    assert second.is_hung_up() and "dropped" not in server.log


@pytest.mark.parametrize("wrong", ["--iops-limit=-1", "--iops-limit=1.5", "--bandwidth-limit=fast"])
def test_a_wrong_limit_is_quoted(image, wrong):
    assert wrong.split("=")[1] in run("ancrd", "--check", wrong, image(MIB), status=2).stderr
