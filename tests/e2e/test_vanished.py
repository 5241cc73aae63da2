"""Storage that is deleted, replaced or cut short while it is served."""

import errno
import os

import nbd
import pytest
from harness import KIB, MIB, nbd_error, run
from harness.clients import read_all
from harness.loops import loops  # noqa: F401
from harness.oracle import assert_same

DATA = b"x" * 4 * KIB


def delete(disk, link):
    disk.unlink()


def rename_another_over(disk, link):
    disk.with_name("new").write_bytes(bytes(MIB))
    disk.with_name("new").rename(disk)


def rename_and_recreate(disk, link):
    disk.rename(disk.with_name("old"))
    disk.write_bytes(bytes(MIB))


def point_elsewhere(disk, link):
    disk.with_name("new").write_bytes(bytes(MIB))
    link.unlink()
    link.symlink_to("new")


every_loss = pytest.mark.parametrize("lose, cause", [
    (delete, "deleted"), (rename_another_over, "replaced"), (rename_and_recreate, "replaced"),
    (point_elsewhere, "replaced")])


def linked(disk):
    link = disk.with_name("link")
    link.symlink_to(disk.name)
    return link


def assert_failed(server, client, cause):
    for action in client.flush, lambda: client.pwrite(DATA, 0), lambda: client.zero(4 * KIB, 0):
        with nbd_error(errno.EIO):
            action()
    assert server.backend()["state"] == "failed"
    assert cause in server.backend()["fault"] and cause in server.log


@every_loss
@pytest.mark.parametrize("synced", [False, True], ids=["unsynced", "synced"])
def test_a_lost_image_fails_flushes_and_writes(ancrd, image, lose, cause, synced):
    disk = image(MIB)
    link = linked(disk)
    server = ancrd(link)
    client = server.connect()
    client.pwrite(DATA, 0, nbd.CMD_FLAG_FUA if synced else 0)
    lose(disk, link)
    assert_failed(server, client, cause)
    assert ("may be lost" in server.log) != synced
    server.ctl("clear-error", "link")
    assert_failed(server, client, cause)
    server.ctl("drop", status=None)
    assert_same(read_all(client), DATA.ljust(MIB, b"\0"))
    server.stop(status=1)


def test_the_first_write_to_a_deleted_image_fails(ancrd, image, engine):
    disk = image(MIB)
    server = ancrd(disk)
    disk.unlink()
    with nbd_error(errno.EIO):
        server.connect().pwrite(DATA, 0)
    server.stop(status=1)


def test_an_image_that_is_put_back_works_again(ancrd, image):
    disk = image(MIB)
    server = ancrd(disk)
    client = server.connect()
    rename_and_recreate(disk, None)
    assert_failed(server, client, "put it back")
    disk.with_name("old").rename(disk)
    client.pwrite(DATA, 0, nbd.CMD_FLAG_FUA)
    assert server.backend()["state"] == "ok"
    assert disk.read_bytes().startswith(DATA)


@pytest.mark.parametrize("lose", [rename_and_recreate, point_elsewhere])
def test_a_replaced_image_still_gets_its_dirty_blocks(ancrd, image, lose):
    disk = image(MIB)
    link = linked(disk)
    server = ancrd("--mode", "writeback", "--dirty-age", "3600s", link)
    client = server.connect()
    client.pwrite(DATA * 100, 0)
    with disk.open("rb") as original:
        lose(disk, link)
        with nbd_error(errno.EIO):
            client.pwrite(DATA, MIB - len(DATA), nbd.CMD_FLAG_FUA)
        with nbd_error(errno.EIO):
            client.flush()
        server.stop(status=1)
        assert_same(original.read(100 * len(DATA)), DATA * 100)
    assert_same(link.read_bytes(), bytes(MIB))


def test_those_blocks_are_synced_and_so_not_in_doubt(ancrd, image):
    disk = image(2 * MIB)
    server = ancrd("--mode", "writeback", "--dirty-age", "3600s",
                   config="[backend disk]\npath = disk\n[container db]\nmap = disk:0:1M\n"
                          "[container idle]\nmap = disk:1M:1M\n")
    client = server.connect("db")
    client.pwrite(DATA, 0)
    aside = disk.rename(disk.with_name("aside"))
    image(2 * MIB)
    for each in server.connect("idle"), client:
        with nbd_error(errno.EIO):
            each.flush()
    assert aside.read_bytes().startswith(DATA)
    assert (server.backend()["state"], server.backend()["latched"]) == ("failed", False)
    aside.rename(disk)
    client.flush()


def test_a_renamed_image_goes_on(ancrd, image):
    disk = image(MIB)
    client = ancrd(disk).connect()
    disk = disk.rename(disk.with_name("renamed"))
    client.pwrite(DATA, 0)
    client.flush()
    client.flush()
    assert disk.read_bytes().startswith(DATA)


@pytest.mark.parametrize("kind", ["memfd", "unlinked"])
def test_a_source_that_never_had_a_name_works(ancrd, image, kind):
    if kind == "memfd":
        fd = os.memfd_create("disk")
        os.ftruncate(fd, MIB)
    else:
        disk = image(MIB)
        fd = os.open(disk, os.O_RDWR)
        disk.unlink()
    with open(fd, "rb") as file:
        client = ancrd(f"disk=/dev/fd/{fd}", pass_fds=[fd]).connect()
        client.pwrite(DATA, 0)
        client.flush()
        client.flush()
        assert file.read(len(DATA)) == DATA


@pytest.mark.parametrize("lose, cause", [(os.unlink, "deleted"),
                                         (lambda disk: os.truncate(disk, 0), "shrunk")])
def test_the_file_below_a_loop_device_counts_too(ancrd, image, loops, lose, cause):  # noqa: F811
    disk = image(MIB)
    server = ancrd(f"disk={loops.attach(disk)}")
    lose(disk)
    assert_failed(server, server.connect(), cause)
    server.stop(status=1)


def test_a_write_does_not_regrow_a_loop_devices_file(ancrd, image, loops, engine):  # noqa: F811
    disk = image(MIB)
    server = ancrd(f"disk={loops.attach(disk)}")
    client = server.connect()
    client.pwrite(DATA, 0)
    os.truncate(disk, 0)
    with nbd_error(errno.EIO):
        client.pwrite(DATA, MIB - len(DATA))
    assert disk.stat().st_size == 0
    assert_failed(server, client, "shrunk")
    server.stop(status=1)


def test_write_back_takes_no_more_writes_for_a_deleted_image(ancrd, image):
    disk = image(MIB)
    server = ancrd("--mode", "writeback", disk)
    disk.unlink()
    assert_failed(server, server.connect(), "deleted")
    server.stop(status=1)


@pytest.mark.parametrize("flags", [0, nbd.CMD_FLAG_FUA], ids=["dirty", "stored"])
def test_a_container_can_be_moved_off_a_deleted_image(ancrd, image, folder, flags):
    server = ancrd("--mode", "writeback", "--dirty-age", "3600s", "--state-dir", folder / "state")
    disk = image(4 * MIB)
    server.ctl("add-backend", "old", disk)
    server.ctl("create", "db", "1M")
    server.ctl("add-backend", "new", image(4 * MIB, "new"))
    client = server.connect("db")
    client.pwrite(DATA, 0, flags)
    disk.unlink()
    with nbd_error(errno.EIO):
        client.flush()
    server.ctl("move", "db", "--to", "new")
    server.ctl("remove-backend", "old")
    client.flush()
    assert DATA in (folder / "new").read_bytes()


def test_a_flush_with_nothing_to_write_is_not_counted_as_a_sync(ancrd, image):
    server = ancrd(image(MIB))
    client = server.connect()
    for _ in range(3):
        client.flush()
    assert server.backend()["flushes"] == 1


@pytest.mark.parametrize("synced", [False, True], ids=["unsynced", "synced"])
def test_a_block_device_that_shrinks_fails(ancrd, image, loops, engine, synced):  # noqa: F811
    disk = image(MIB)
    device = loops.attach(disk)
    server = ancrd(f"disk={device}")
    client = server.connect()
    client.pwrite(DATA, MIB - len(DATA), nbd.CMD_FLAG_FUA if synced else 0)
    os.truncate(disk, 512 * KIB)
    run("losetup", "--set-capacity", device)
    assert_failed(server, client, "shrunk")
    os.truncate(disk, MIB)
    run("losetup", "--set-capacity", device)
    if not synced:
        with nbd_error(errno.EIO):
            client.flush()
        server.ctl("clear-error", "disk")
    client.flush()
    assert server.backend()["state"] == "ok"
