"""A backend on a file system under fsfreeze holds up only its own writes."""

import contextlib

import pytest
from harness import KIB, MIB, run, wait_until, wire
from harness.loops import loops  # noqa: F401

DATA = b"x" * 4 * KIB


@contextlib.contextmanager
def frozen(place):
    run("fsfreeze", "--freeze", place)
    try:
        yield
    finally:
        run("fsfreeze", "--unfreeze", place)


@pytest.fixture
def place(image, loops):  # noqa: F811
    disk = image(32 * MIB, "file-system")
    run("mkfs.ext4", "-q", disk)
    return loops.mount(loops.attach(disk))


def test_frozen_writes_hold_up_nothing_else(ancrd, image, place, engine):
    names = [f"cold{number}" for number in range(3)]
    run("truncate", "--size=1M", *(place / name for name in names))
    server = ancrd(*(f"{name}={place / name}" for name in names), image(MIB, "warm"))
    writers = [wire.Client(server.socket).go(name.encode()) for name in names]
    reader, neighbour = (wire.Client(server.socket).go(name) for name in (b"cold0", b"warm"))
    write = wire.request(wire.WRITE, 0, len(DATA)) + DATA

    with frozen(place):
        for client in writers:
            client.send(write)
        wait_until(lambda: sum(each["depth"] for each in server.stats()["backends"]) == len(names),
                   "the writes to reach their files")
        neighbour.send(write)
        assert neighbour.reply().error == 0
        neighbour.send(wire.request(wire.FLUSH))
        assert neighbour.reply().error == 0
        reader.send(wire.request(wire.READ, MIB // 2, 4 * KIB))
        assert reader.reply(4 * KIB).data == bytes(4 * KIB)

    assert [client.reply().error for client in writers] == [0] * len(names)
    server.stop()
    assert all((place / name).read_bytes().startswith(DATA) for name in names)


@pytest.mark.parametrize("as_disks", [False, True], ids=["files", "disks"])
def test_many_hung_writes_use_up_no_pool_of_the_kernel(ancrd, image, place, engine, as_disks,
                                                       loops):  # noqa: F811
    """They are more than io_uring's usual threads, and than libaio's context holds."""
    files, depth = [image(MIB, f"{place.name}/{number}") for number in range(6)], 100
    sources = [*map(loops.attach, files)] if as_disks else files
    server = ancrd(*sources, image(MIB, "warm"))
    writers = [wire.Client(server.socket).go(source.name.encode()) for source in sources]
    neighbour = wire.Client(server.socket).go(b"warm")
    writes = [wire.request(wire.WRITE, 8 * KIB * number, len(DATA)) + DATA
              for number in range(depth)]

    with frozen(place):
        for client in writers:
            client.send(b"".join(writes))
        wait_until(lambda: sum(each["depth"] for each in server.stats()["backends"])
                   == depth * len(writers), "the writes to reach their backends")
        neighbour.send(writes[0])
        assert neighbour.reply().error == 0

    assert not any(client.reply().error for client in writers for _ in writes)
    server.stop()
