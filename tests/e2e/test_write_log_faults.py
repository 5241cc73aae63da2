"""The write log when its SSD or a backend fails under a running server."""

import errno

import nbd
import pytest
from harness import KIB, MIB, nbd_error, wait_until
from harness.oracle import assert_same
from harness.tier import await_tier
from harness.write_log import (BLOCK, OLD, SSD_BYTES, StalledDisk, assert_holds, backend, commit,
                               commit_some, configure, is_logged, refusal, start, tier)


@pytest.fixture
def ssd(nbdkit, image):
    return nbdkit("--threads=1", "file", image(SSD_BYTES, "ssd"))


@pytest.fixture
def failing(lab, ssd):
    """A server that has replayed its log, so RAM has none of that, over a disk that fails writes.

    It has the attributes `disk` and `expected`.
    """
    disk = StalledDisk(lab)
    server = start(lab, backend("disk", disk.uri), tier(ssd.uri))
    server.disk, server.expected = disk, commit_some(server)
    server.kill()
    disk.fail("pwrite")
    disk.release()
    return server.start()


def lose_ssd_and_heal_disk(server, ssd):
    """A pass may have read records before the SSD fails. Its writes must not land after all, so
    the disk heals only after a refused `remove-tier`, which waits for that pass to end."""
    ssd.fail("pread", "pwrite")
    server.ctl("remove-tier", status=1)
    server.disk.heal()


@pytest.mark.parametrize("fault", ["errors", "death"])
def test_what_ram_has_is_written_out_when_the_ssd_dies(lab, folder, ssd, fault):
    server = start(lab, backend("disk"), tier(ssd.uri).replace("[tier]", "timeout = 2s\n[tier]"))
    expected = commit_some(server)
    assert is_logged(folder, expected)
    ssd.kill() if fault == "death" else ssd.fail("pread", "pwrite")
    commit(server.connect(), expected, [0, BLOCK], seed=2)
    assert_same((folder / "disk").read_bytes(), expected)
    assert "write log" in await_tier(server, "failed").log
    assert not server.backend("disk")["latched"] and not server.container()["errors"]

    assert "lost" not in server.ctl("remove-tier").stdout
    server.kill()
    assert_holds(configure(server, backend("disk")).start(), expected)


def test_what_only_a_dead_ssd_has_is_latched_and_named(failing, ssd):
    lose_ssd_and_heal_disk(failing, ssd)
    with nbd_error(errno.EIO):
        failing.connect().pread(BLOCK, 0)
    wait_until(lambda: failing.backend("disk")["latched"], "the loss to be latched")
    with nbd_error():
        failing.connect().flush()
    assert "--force" in failing.ctl("remove-tier", status=1).stderr
    said = failing.ctl("remove-tier", "--force").stdout
    assert 'lost up to 32 KiB of flushed writes to backend "disk"' in said

    failing.kill()
    assert configure(failing, backend("disk", failing.disk.uri)).start().backend()["latched"]
    failing.ctl("clear-error", "disk")
    assert_holds(failing, OLD)


def test_the_log_keeps_what_a_backend_refuses_until_that_has_healed(failing):
    failing.ctl("flush", status=1)
    assert 'still holds 32 KiB for backend "disk"' in failing.ctl("remove-tier", status=1).stderr
    assert_holds(failing, failing.expected)
    failing.disk.heal()
    failing.ctl("clear-error", "disk")
    failing.ctl("flush")
    assert_same(failing.disk.path.read_bytes(), failing.expected)


def test_force_gives_up_what_a_backend_refuses(failing):
    assert "lost up to 32 KiB" in failing.ctl("remove-tier", "--force").stdout
    assert failing.backend("disk")["latched"]
    failing.disk.heal()
    failing.ctl("clear-error", "disk")
    assert_holds(failing.restart(), OLD)


def test_a_stop_that_cannot_empty_the_log_says_so_and_keeps_it(failing, ssd):
    failing.stop(status=1)
    assert "the next start needs the tier" in failing.log
    failing.disk.heal()
    sections = backend("disk", failing.disk.uri), tier(ssd.uri)
    assert "--accept-log-loss" in refusal(configure(failing, sections[0]))
    assert not configure(failing, *sections).start().container()["crashed"]
    failing.stop()
    assert_same(failing.disk.path.read_bytes(), failing.expected)


def test_a_full_log_over_a_failed_backend_gives_errors_and_spares_the_others(lab, nbdkit, image):
    far = nbdkit("--threads=1", "file", image(MIB, "far"))
    server = start(lab, backend("disk"), backend("far", far.uri), tier(log="256K"))
    client, expected, offsets = server.connect("far"), bytearray(MIB), range(0, MIB, 2 * BLOCK)
    far.fail("pwrite")
    with nbd_error(errno.EIO):
        for offset in offsets:
            client.pwrite(b"x" * BLOCK, offset, nbd.CMD_FLAG_FUA)
            expected[offset:offset + BLOCK] = b"x" * BLOCK
    assert any(expected)

    other = commit(server.connect("disk"), bytearray(OLD), range(0, MIB, 16 * KIB))
    server.ctl("flush", "disk")
    assert_same((lab.folder / "disk").read_bytes(), other)
    server.kill()
    far.heal()
    assert_holds(server.start(), other)
    assert_holds(server, expected, "far")


def test_a_crash_after_the_ssd_has_lost_writes_latches_the_backend(lab, ssd):
    disk = StalledDisk(lab)
    server = start(lab, backend("disk", disk.uri), tier(ssd.uri))
    server.connect().pwrite(bytes(BLOCK), 0)
    ssd.kill()
    wait_until(lambda: server.backend("ssd")["state"] != "ok", "the SSD to be missed")
    lost = server.backend("ssd")["latched"]  # Unless a sync came first.
    server.kill()
    ssd.start()
    disk.release()
    assert server.start().backend("disk")["latched"] == lost
    server.kill()


def test_what_ram_has_saved_is_not_lost_a_second_time(failing, ssd):
    failing.connect().pread(BLOCK, 0)
    lose_ssd_and_heal_disk(failing, ssd)
    wait_until(lambda: failing.backend("disk")["latched"], "the loss to be latched")
    failing.ctl("clear-error", "disk")
    failing.ctl("flush")
    assert_holds(failing, failing.expected[:BLOCK] + OLD[BLOCK:])


@pytest.mark.parametrize("in_ram", ["nothing", "a newer block"])
def test_a_snapshot_fails_if_the_log_loses_what_it_shows(failing, ssd, image, in_ram):
    failing.ctl("add-backend", "spare", image(4 * MIB, "spare"))
    failing.ctl("snapshot", "disk", "s", "--backend", "spare")
    if in_ram != "nothing":
        failing.ctl("set", "disk.mode=writeback", "cache.dirty-age=1h", "cache.size=4M")
        failing.ctl("prewarm", "disk")
        failing.connect().pwrite(b"newer", 0)
    lose_ssd_and_heal_disk(failing, ssd)
    wait_until(lambda: failing.backend("disk")["latched"]
               or not failing.stats()["tier"]["log_pending_bytes"], "the log to be written out")
    failing.ctl("remove-tier", "--force")
    failing.ctl("clear-error", "disk")
    with nbd_error(errno.EIO):
        failing.connect("s").pread(BLOCK, 0)


def test_a_full_log_over_a_hung_backend_holds_up_no_other(lab, image):
    disk = StalledDisk(lab)
    image(MIB, "other")
    server = start(lab, backend("disk", disk.uri, "tier-mode = write\ntimeout = 1000s"),
                   backend("other"), tier(log="256K"))
    commit(server.connect("disk"), bytearray(OLD), [0])
    other = commit(server.connect("other"), bytearray(MIB), range(0, MIB, 16 * KIB))
    assert_holds(server, other, "other")
    server.kill()
