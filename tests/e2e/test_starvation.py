"""What clients share has room for everyone: request buffers, connections and descriptors."""

import contextlib
import resource
import select
import threading

import pytest
from harness import KIB, MIB, wait_until, wire
from harness.control import Control

SIZE = 64 * MIB
HUNG = 9


def remotes(backend, count, keys=""):
    return "".join(f"[backend b{n}]\npath = nbd+unix:///e{n}?socket={backend.socket}\n{keys}\n"
                   f"[container c{n}]\nmap = b{n}\n" for n in range(count))


def send_in_background(client, data):
    def send():
        with contextlib.suppress(OSError):
            client.send(data)

    threading.Thread(target=send, daemon=True).start()


def serves_every_size(client):
    for length in 4 * KIB, MIB, 8 * MIB, 32 * MIB:
        assert client.read(0, length) == bytes(length)


@pytest.mark.parametrize("command", [wire.READ, wire.WRITE])
def test_no_number_of_hung_backends_holds_up_a_healthy_one(ancrd, image, nbdkit, command):
    backend = nbdkit("null", SIZE, plain=True)
    server = ancrd("--cache", "4M", f"fine={image(SIZE)}",
                   config=remotes(backend, HUNG, "timeout = 10min"))
    backend.hold()
    victims = [wire.Client(server.socket).go(b"c%d" % n) for n in range(HUNG)]
    request = wire.request(command, 0, 32 * MIB) + bytes(32 * MIB * (command == wire.WRITE))
    for victim in victims:
        send_in_background(victim, request)
    wait_until(lambda: server.stats()["server"]["buffered_bytes"] == HUNG * 32 * MIB)

    greedy = [wire.Client(server.socket).go(b"c%d" % n) for n in range(HUNG)]
    for client in greedy:
        client.send(wire.request(wire.READ, 32 * MIB, 32 * MIB) * 4)
    serves_every_size(wire.Client(server.socket).go(b"fine"))
    assert server.stats()["server"]["buffered_bytes"] == HUNG * 32 * MIB

    for client in greedy:
        client.close()
    backend.resume()
    wait_until(lambda: len(select.select([each.socket for each in victims], [], [], 0)[0]) > 0)
    for victim in victims:
        victim.close()
    wait_until(lambda: server.stats()["server"]["buffered_bytes"] == 0)


def test_the_hung_half_of_a_container_takes_no_credit_from_the_other(ancrd, image, nbdkit):
    backend = nbdkit("null", SIZE, plain=True)
    server = ancrd(config=f"""
        [backend far]
        path = {backend.uri}
        timeout = 10min
        [backend near]
        path = {image(2 * SIZE)}
        [container both]
        map = near:0:64M far
        [container fine]
        map = near:64M:64M
        """)
    backend.hold()
    stuck = [wire.Client(server.socket).go(b"both") for _ in range(4)]
    for client in stuck:
        client.send(wire.request(wire.READ, SIZE - 4 * KIB, 32 * MIB))
    serves_every_size(wire.Client(server.socket).go(b"fine"))
    serves_every_size(wire.Client(server.socket).go(b"both"))
    for client in stuck:
        client.close()
    backend.resume()


def test_a_container_does_not_queue_behind_all_of_a_neighbours_deaf_clients(ancrd, image):
    server = ancrd("--cache", "4M", config=f"""
        [backend shared]
        path = {image(2 * SIZE)}
        [container deaf]
        map = shared:0:64M
        [container fine]
        map = shared:64M:64M
        """)
    crowd = [wire.Client(server.socket).go() for _ in range(200)]
    for client in crowd:
        client.send(wire.request(wire.READ, 0, 32 * MIB))
    wait_until(lambda: server.stats()["server"]["dropped_connections"])
    assert wire.Client(server.socket).go(b"fine").read(0, 8 * MIB) == bytes(8 * MIB)
    assert server.stats()["server"]["dropped_connections"] < 50


def fill(server, name):
    """As many connections as the server will give."""
    crowd = []
    with contextlib.suppress(AssertionError, ConnectionError):
        while True:
            crowd.append(wire.Client(server.socket).go(name))
    return crowd


def few_descriptors():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


def test_clients_leave_room_for_other_containers_ancrctl_and_backends(ancrd, image, nbdkit):
    backend = nbdkit("null", MIB, "--threads=1", plain=True)
    server = ancrd(*(image(MIB, f"f{n}") for n in range(32)), config=remotes(backend, 20),
                   preexec_fn=few_descriptors)
    backend.kill()
    crowds = [fill(server, b"f%d" % n) for n in range(32)]
    assert len(crowds[0]) > 50 and len(crowds[1]) > 0 and len(crowds[2]) > 0
    assert crowds[-1] == []
    crowds[0].pop().close()

    backend.start()
    wait_until(lambda: all(each["up"] for each in server.stats()["backends"]))
    with contextlib.ExitStack() as silent:
        for _ in range(100):
            silent.enter_context(Control(server))
        server.ctl("list", "--control-timeout", "30s")


def test_backends_added_later_do_not_take_the_last_descriptors(ancrd, image, folder):
    server = ancrd("--state-dir", folder / "state", image(MIB), preexec_fn=few_descriptors)
    with Control(server) as control:
        for n in range(40):
            control.call("add-backend", name=f"b{n}", source=str(image(2 * MIB, f"f{n}")))
    crowd = fill(server, b"")
    assert server.container()["clients"] == len(crowd) > 50
