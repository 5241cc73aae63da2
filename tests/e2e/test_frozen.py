"""A backend on a file system under fsfreeze holds up only its own writes."""

import contextlib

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


def test_frozen_writes_hold_up_nothing_else(ancrd, image, loops, engine):  # noqa: F811
    disk = image(16 * MIB, "file-system")
    run("mkfs.ext4", "-q", disk)
    place = loops.mount(loops.attach(disk))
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
