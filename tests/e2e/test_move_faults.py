"""Moves off a disk with bad sectors, past a failing state directory, and what they leave behind."""

import errno
import os

import pytest
from harness import KIB, MIB, ROOT, nbd_error, random_bytes, run, wait_until
from harness.clients import read_all
from harness.nbdkit import shell_plugin
from harness.oracle import assert_same
from harness.pool import CONFIG, LABEL, extents, listed, start_pool
from harness.remote import await_state
from harness.tier import await_tier, warm_up

SIZE = 4 * MIB
DATA = random_bytes(SIZE, 1)


def pool_with_bad_sectors(lab, *bad):
    """Container `a` lies on a remote disk on which these (offset, length) cannot be read."""
    edges = [0, *(edge for offset, length in bad for edge in (offset, offset + length)), SIZE]
    (lab.folder / "map").write_text("0 + 1\n" + "".join(
        f"{start:#x} {end - start:#x} {'+-'[i % 2]}\n"
        for i, (start, end) in enumerate(zip(edges, edges[1:])) if end > start))
    disk = lab.nbdkit("file", lab.image(SIZE, seed=1), f"ddrescue-mapfile={lab.folder / 'map'}",
                      filters=["ddrescue"])
    return start_pool(lab, f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n"), disk


def test_unreadable_sectors_stop_a_move_or_cost_only_themselves(lab):
    bad = [(3 * MIB - 512, 1536), (3 * MIB + 5 * KIB, 512), (SIZE - 512, 512)]
    server, _ = pool_with_bad_sectors(lab, *bad)
    refusal = server.ctl("move", "a", "--to", "ssd", status=1).stderr
    assert f"offset {3 * MIB - 512}" in refusal and "--skip-unreadable" in refusal

    said = server.ctl("move", "a", "--to", "ssd", "--skip-unreadable").stdout
    expected = bytearray(DATA)
    for offset, length in bad:
        expected[offset:offset + length] = bytes(length)
        assert f"{length} unreadable bytes at offset {offset}" in said
    move = listed(server, "a")["move"]
    assert [(each["offset_bytes"], each["length_bytes"]) for each in move["unreadable"]] == bad
    assert_same(read_all(server.connect("a")), expected)


def test_a_snapshot_does_not_show_the_zeroes_of_a_skipped_sector(lab):
    server, _ = pool_with_bad_sectors(lab, (MIB, 512))
    server.ctl("snapshot", "a", "s", "--backend", "hdd")
    server.ctl("move", "a", "--to", "ssd", "--skip-unreadable")
    with nbd_error(errno.EIO):
        server.connect("s").pread(512, MIB)


def test_nor_a_dirty_block_that_has_stood_in_for_one(lab, nbdkit):
    disk = nbdkit("file", lab.image(64 * KIB, seed=1))
    server = start_pool(lab, f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n")
    server.ctl("set", "a.mode=writeback", "cache.dirty-age=1h")
    server.ctl("prewarm", "a")
    server.ctl("snapshot", "a", "s", "--backend", "hdd")
    server.connect("a").pwrite(b"newer", 0)
    disk.fail("pread")
    server.ctl("move", "a", "--to", "ssd")
    with nbd_error(errno.EIO):
        server.connect("s").pread(512, 0)


def test_skipping_goes_on_after_a_crash(lab):
    server, _ = pool_with_bad_sectors(lab, (SIZE - 512, 512))
    server.ctl("move", "a", "--to", "ssd", "--skip-unreadable", "--rate", "8M", "--no-wait")
    server.kill()
    server.start()
    wait_until(lambda: extents(server)["a"][0][0] == "ssd", "the move to end")


def test_a_passing_fault_is_not_turned_into_zeroes(lab, nbdkit, image, folder):
    fails_15_times = f"echo >>{folder}/reads; [ $(wc -l <{folder}/reads) -gt 15 ]"
    disk = nbdkit(*shell_plugin(image(64 * KIB, seed=1), fails_15_times))
    server = start_pool(lab, f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n")
    server.ctl("move", "a", "--to", "ssd", "--skip-unreadable")
    assert_same(read_all(server.connect("a")), random_bytes(64 * KIB, 1))


def test_a_disk_that_reads_nothing_is_not_turned_into_zeroes(lab, nbdkit):
    disk = nbdkit("file", lab.image(64 * KIB, seed=1))
    server = start_pool(lab, f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n")
    disk.fail("pread")
    command = ["move", "a", "--to", "ssd", "--skip-unreadable"]
    assert "failed as a whole" in server.ctl(*command, status=1).stderr
    assert extents(server)["a"][0][0] == "far"


def test_nor_is_one_that_has_gone_away(lab, nbdkit):
    disk = nbdkit("file", lab.image(SIZE, seed=1))
    server = start_pool(lab, f"[backend far]\npath = {disk.uri}\ntimeout = 1s\n"
                             "[container a]\nmap = far\n")
    disk.kill()
    server.ctl("move", "a", "--to", "ssd", "--skip-unreadable", status=1)
    assert listed(server, "a")["move"]["unreadable_bytes"] == 0


def pool_with_trusted_remote(lab):
    """Container `a` lies on a remote disk whose syncs fail while the file "bad" exists."""
    disk = lab.nbdkit(*shell_plugin(lab.image(SIZE, seed=1), flush=f"! [ -e {lab.folder}/bad ]"))
    return start_pool(lab, f"[backend far]\npath = {disk.uri}\ntier-mode = read\ntier-trust = yes\n"
                           "[container a]\nmap = far\n"), disk


def break_syncs(server, folder):
    (folder / "bad").touch()
    server.connect("a").pwrite(DATA[:4 * KIB], 0)
    server.ctl("flush", status=1)


def reconnect(server, disk):
    disk.kill()
    await_state(server, "reconnecting", "far")
    disk.start()
    await_state(server, "failed", "far")


@pytest.mark.parametrize("tier, reconnects", [(False, False), (True, False), (True, True)])
def test_a_slow_move_can_leave_a_disk_whose_syncs_fail(lab, folder, tier, reconnects):
    """It outlasts the syncs that the server makes by itself: the idle sync and the checkpoint."""
    server, disk = pool_with_trusted_remote(lab)
    if tier:
        server.ctl("add-tier", "8M", "--backend", "hdd")
    break_syncs(server, folder)
    if reconnects:
        reconnect(server, disk)
    server.ctl("clear-error", "far")
    if tier:
        warm_up(server, DATA, name="a", backend="far")
    server.ctl("move", "a", "--to", "ssd", "--rate", "800K")
    assert_same(read_all(server.restart().connect("a")), DATA)


def test_a_remote_that_is_mended_by_a_restart_gets_checkpoints_again(lab, folder):
    server, disk = pool_with_trusted_remote(lab)
    server.ctl("add-tier", "8M", "--backend", "hdd")
    server.ctl("flush")
    break_syncs(server, folder)
    (folder / "bad").unlink()
    reconnect(server, disk)
    server.ctl("clear-error", "far")
    warm_up(server, DATA, name="a", backend="far")
    cached = server.stats()["tier"]["used_bytes"]
    assert f"the tier has loaded {cached // KIB} KiB" in await_tier(server.restart()).log


def test_the_cache_stands_in_for_a_sector_that_has_gone_bad(lab, nbdkit):
    disk = nbdkit("file", lab.image(64 * KIB, seed=1))
    server = start_pool(lab, f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n")
    server.ctl("prewarm", "a")
    disk.fail("pread")
    server.ctl("move", "a", "--to", "ssd")
    assert_same(read_all(server.restart().connect("a")), random_bytes(64 * KIB, 1))


@pytest.fixture
def in_doubt(lab, folder, nbdkit, image):
    """A write-back server whose move has ended, but whose state directory cannot be synced."""
    library, failing, gate = (folder / name for name in ("preload.so", "failing", "gate"))
    run("cc", "-shared", "-fPIC", "-o", library, ROOT / "tests/e2e/preload/fail_directory_sync.c")
    disk = nbdkit(*shell_plugin(image(MIB), f"while [ -e {gate} ]; do sleep 0.01; done"))
    image(16 * MIB, "hdd"), image(16 * MIB, "ssd")
    server = lab.ancrd(
        "--mode", "writeback",
        config=CONFIG + f"[backend far]\npath = {disk.uri}\n[container a]\nmap = far\n",
        env={**os.environ, "LD_PRELOAD": str(library), "FAIL_WHILE": str(failing),
             "ASAN_OPTIONS": "verify_asan_link_order=0"})
    gate.touch()
    server.ctl("move", "a", "--to", "ssd", "--no-wait")
    failing.touch()
    gate.unlink()
    wait_until(lambda: "trying again" in server.log, "the commit to fail")
    return server


def assert_both_copies_hold(folder, data):
    assert_same((folder / "disk").read_bytes(), data)
    assert_same((folder / "ssd").read_bytes()[LABEL:LABEL + MIB], data)


def test_a_container_is_served_while_the_end_of_its_move_is_in_doubt(in_doubt, folder):
    client = in_doubt.connect("a")
    client.pwrite(DATA[:MIB], 0)
    client.flush()
    assert_both_copies_hold(folder, DATA[:MIB])
    (folder / "failing").unlink()
    wait_until(lambda: listed(in_doubt, "a")["move"]["state"] == "done")
    assert_same(read_all(in_doubt.restart().connect("a")), DATA[:MIB])


def test_a_stop_meanwhile_writes_its_dirty_data_to_both_copies(in_doubt, folder):
    in_doubt.connect("a").pwrite(DATA[:MIB], 0)
    in_doubt.stop()
    assert_both_copies_hold(folder, DATA[:MIB])
    (folder / "failing").unlink()
    assert_same(read_all(in_doubt.start().connect("a")), DATA[:MIB])


@pytest.mark.parametrize("wipe", [False, True])
def test_the_old_copys_signature_is_named_or_wiped(lab, image, wipe):
    disk = image(8 * MIB)
    run("/sbin/mkfs.ext4", "-q", "-L", "db", disk)
    file_system = disk.read_bytes()
    server = start_pool(lab, "[backend old]\npath = disk\n[container db]\nmap = old\n")
    said = server.ctl("move", "db", "--to", "ssd", *["--wipe"] * wipe).stdout
    assert ("Wiped" if wipe else "still holds a file system (ext4)") in said
    run("/sbin/blkid", "-p", disk, status=2 if wipe else 0)
    assert_same(read_all(server.connect("db")), file_system)


def test_a_wipe_keeps_to_the_old_copy(lab, folder):
    server = start_pool(lab, "[container a]\nmap = hdd:1M:2M\n")
    server.ctl("move", "a", "--to", "ssd", "--wipe")
    assert_same((folder / "hdd").read_bytes(), b"\xa5" * MIB + bytes(2 * MIB) + b"\xa5" * 13 * MIB)
