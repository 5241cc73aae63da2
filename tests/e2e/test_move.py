"""Moving a container while it is in use."""

import errno
import random

import pytest
from harness import MIB, nbd_error, random_bytes, run, wait_until
from harness.clients import read_all
from harness.nbdkit import gated_flushes, shell_plugin
from harness.oracle import Oracle, assert_same
from harness.pool import LABEL, extents, free_bytes, listed, start_pool
from harness.remote import await_state

SIZE = 4 * MIB


def filled_pool(lab, *arguments):
    server = start_pool(lab, "", *arguments)
    server.ctl("create", "a", SIZE, "--backend", "hdd")
    client = server.connect("a")
    client.pwrite(random_bytes(SIZE), 0)
    client.flush()
    return server


class Disk:
    """A backend whose syncs fail while `broken` exists. Its gates hold up reads and syncs."""

    def __init__(self, lab):
        self.broken, self.read_gate, self.sync_gate, self.syncing = (
            lab.folder / name for name in ("broken", "read-gate", "sync-gate", "syncing"))
        plugin = shell_plugin(
            lab.image(MIB), after_read=f"while [ -e {self.read_gate} ]; do sleep 0.01; done",
            flush=f"while [ -e {self.sync_gate} ]; do touch {self.syncing}; sleep 0.01; done\n"
                  f"if [ -e {self.broken} ]; then echo EIO >&2; exit 1; fi")
        self.uri = lab.nbdkit(*plugin).uri


def pool_with_a_on(disk, lab):
    server = start_pool(lab)
    server.ctl("add-backend", "far", disk.uri)
    server.ctl("create", "a", "1M", "--backend", "far")
    return server


def move_of(server):
    return listed(server, "a")["move"] or {"state": "none"}


def wait_for_move(server, state):
    wait_until(lambda: move_of(server)["state"] != "running", "the move to end")
    assert move_of(server)["state"] == state


def wait_until_on(server, backend):
    wait_until(lambda: {each[0] for each in extents(server)["a"]} == {backend}, "the move to end")


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_create_grow_move_crash_and_finish(lab, folder, mode):
    server = start_pool(lab, "", "--mode", mode, "--cache", "512K")
    server.ctl("create", "a", "2M", "--backend", "hdd")
    server.ctl("create", "neighbour", "1M", "--backend", "hdd")
    server.connect("a").pwrite(random_bytes(2 * MIB), 0)
    server.ctl("resize", "a", SIZE)
    oracle = Oracle(server, random_bytes(2 * MIB) + bytes(2 * MIB), "a")
    server.ctl("move", "a", "--to", "ssd", "--rate", "2M", "--no-wait")
    while move_of(server)["moved_bytes"] < MIB:
        oracle.exercise(10)
    oracle.clients[0].flush()
    server.kill()

    oracle = Oracle(server.start(), oracle.expected, "a", seed=2)
    while extents(server)["a"][0][0] == "hdd":
        oracle.exercise(10)
    oracle.exercise(10)
    assert free_bytes(server) == {"hdd": 15 * MIB - LABEL, "ssd": 12 * MIB - LABEL}
    oracle.clients[0].flush()
    server.kill()
    assert_same((folder / "ssd").read_bytes()[LABEL:LABEL + SIZE], oracle.expected)
    assert_same(read_all(server.start().connect("a")), oracle.expected)


def test_a_crash_at_any_point_leaves_the_data_whole(lab):
    server = filled_pool(lab, "--mode", "writeback")
    expected, chance = bytearray(random_bytes(SIZE)), random.Random(1)
    for target in ["ssd", "hdd"] * 6:
        client = server.connect("a")
        server.ctl("move", "a", "--to", target, "--rate", "100M", "--no-wait")
        for _ in range(chance.randrange(40)):
            at = chance.randrange(SIZE - 9000)
            expected[at:at + 9000] = chance.randbytes(9000)
            client.pwrite(bytes(expected[at:at + 9000]), at)
            client.flush()
        server.kill()
        wait_until_on(server.start(), target)
        assert_same(read_all(server.connect("a")), expected)


def test_a_moved_container_of_the_file_frees_its_backend(lab, folder):
    server = start_pool(lab, "[container a]\nmap = hdd")
    server.connect("a").pwrite(b"data", MIB)
    server.ctl("move", "a", "--to", "ssd")
    server.ctl("remove-backend", "hdd")
    (folder / "hdd").unlink()
    assert server.restart().connect("a").pread(4, MIB) == b"data"


def test_a_move_outlives_a_restart_and_can_be_cancelled(lab):
    server = filled_pool(lab)
    server.ctl("move", "a", "--to", "ssd", "--rate", "16k/s", "--no-wait")
    move = move_of(server.restart())
    assert (move["state"], move["rate_bytes_per_s"]) == ("running", 16384)
    assert free_bytes(server)["ssd"] == 12 * MIB - LABEL
    for command in (["resize", "a", "5M"], ["delete", "a", "--yes"], ["move", "a", "--to", "ssd"]):
        assert "is moving" in server.ctl(*command, status=1).stderr
    server.ctl("remove-backend", "ssd", status=1)
    server.ctl("move", "a", "--cancel")
    assert "not moving" in server.ctl("move", "a", "--cancel", status=1).stderr
    assert free_bytes(server.restart()) == {"hdd": 12 * MIB - LABEL, "ssd": 16 * MIB}
    assert_same(read_all(server.connect("a")), random_bytes(SIZE))


def test_a_running_moves_rate_can_be_changed_for_good(lab):
    server = filled_pool(lab)
    assert "is not moving" in server.ctl("move", "a", "--rate", "1M", status=1).stderr
    server.ctl("move", "a", "--to", "ssd", "--rate", "1", "--no-wait")
    for wrong in (["--rate", "fast"], ["--rate", "0"], ["--rate", "1M", "--wipe"]):
        server.ctl("move", "a", *wrong, status=2)
    assert server.ctl_json("move", "a", "--rate", "2")["rate_bytes_per_s"] == 2
    assert move_of(server.restart())["rate_bytes_per_s"] == 2
    wait_until(lambda: move_of(server)["moved_bytes"], "a first chunk, and then a long pause")
    assert "no limit" in server.ctl("move", "a", "--rate", "off").stdout
    wait_until(lambda: move_of(server)["state"] == "done", "the move to end")
    assert_same(read_all(server.connect("a")), random_bytes(SIZE))


def test_a_failing_target_leaves_the_container_where_it_was(lab, nbdkit):
    server, backend = filled_pool(lab), nbdkit("memory", "8M")
    server.ctl("add-backend", "far", backend.uri)
    backend.fail("pwrite")
    server.ctl("move", "a", "--to", "far", status=1)
    assert (extents(server)["a"], free_bytes(server)["far"]) == ([("hdd", LABEL, SIZE)], 8 * MIB)
    Oracle(server, random_bytes(SIZE), "a").exercise(10)


def test_a_move_that_cannot_be_stored_stays_with_its_source(lab, folder):
    disk = Disk(lab)
    server = pool_with_a_on(disk, lab)
    server.connect("a").pwrite(random_bytes(MIB), 0)
    disk.read_gate.touch()
    server.ctl("move", "a", "--to", "ssd", "--no-wait")
    (folder / "state/state.json.new").mkdir()
    disk.read_gate.unlink()
    wait_for_move(server, "failed")
    oracle = Oracle(server, random_bytes(MIB), "a")
    oracle.exercise(10)
    server.kill()
    (folder / "state/state.json.new").rmdir()
    wait_until_on(server.start(), "ssd")
    assert_same(read_all(server.connect("a")), oracle.expected)


@pytest.mark.parametrize("source, target", [("hdd", "far"), ("far", "hdd")])
def test_a_move_ends_if_either_side_has_lost_writes(lab, nbdkit, image, source, target):
    arguments, gate = gated_flushes(image(8 * MIB))
    server, backend = start_pool(lab), nbdkit(*arguments)
    server.ctl("add-backend", "far", backend.uri)
    server.ctl("create", "a", SIZE, "--backend", source)
    server.ctl("move", "a", "--to", target, "--rate", "1", "--no-wait")
    wait_until(lambda: move_of(server)["moved_bytes"])
    gate.touch()
    server.connect("a").pwrite(b"unsynced", 0)
    backend.restart()
    gate.unlink()
    wait_until(lambda: server.backend("far")["latched"], "the loss to be noticed")
    server.ctl("clear-error", "far")
    wait_for_move(server, "failed")
    assert 'backend "far" may have lost writes' in move_of(server)["error"]
    assert extents(server) == {"a": [(source, LABEL, SIZE)]}


@pytest.mark.parametrize("written", ["before the move", "during the move"])
def test_a_move_does_not_hide_what_the_next_sync_would_tell(lab, written):
    """A disk that drops a write says so only when it is synced."""
    disk = Disk(lab)
    server = pool_with_a_on(disk, lab)
    client = server.connect("a")
    client.pwrite(b"safe", 0)
    client.flush()
    disk.broken.touch()
    disk.read_gate.touch()
    disk.sync_gate.touch()  # Or the idle sync could tell first.

    if written == "before the move":
        client.pwrite(random_bytes(4096), MIB - 4096)
    server.ctl("move", "a", "--to", "ssd", "--rate", "2M", "--no-wait")
    if written == "during the move":
        client.pwrite(random_bytes(4096), MIB - 4096)
    disk.read_gate.unlink()
    disk.sync_gate.unlink()
    wait_for_move(server, "failed")
    assert "clear-error" in move_of(server)["error"]
    with nbd_error(errno.EIO):
        client.flush()

    # Once the loss is accepted, the container can leave a disk whose syncs go on failing.
    server.ctl("clear-error", "far")
    server.ctl("move", "a", "--to", "ssd")
    client.flush()
    assert client.pread(4, 0) == b"safe"


def test_a_move_does_not_hide_a_dropped_write_of_an_earlier_server(lab):
    disk = Disk(lab)
    server = pool_with_a_on(disk, lab)
    server.connect("a").pwrite(random_bytes(4096), 0)
    server.kill()
    disk.broken.touch()
    assert "clear-error" in server.start().ctl("move", "a", "--to", "ssd", status=1).stderr
    with nbd_error(errno.EIO):
        server.connect("a").flush()
    server.ctl("clear-error", "far")
    server.ctl("move", "a", "--to", "ssd")
    assert extents(server) == {"a": [("ssd", LABEL, MIB)]}


def test_a_container_on_two_disks_can_leave_the_one_whose_syncs_fail(lab):
    disk = Disk(lab)
    server = pool_with_a_on(disk, lab)
    server.ctl("resize", "a", "2M", "--backend", "hdd")
    client, data = server.connect("a"), random_bytes(2 * MIB)
    disk.broken.touch()
    client.pwrite(data[:MIB], 0)
    with nbd_error(errno.EIO):
        client.flush()
    server.ctl("clear-error", "far")
    client.pwrite(data[MIB:], MIB)
    server.ctl("move", "a", "--to", "ssd")
    assert_same(read_all(client), data)


def test_a_target_that_dies_after_its_sync_is_not_switched_to(lab, nbdkit):
    disk, target = Disk(lab), nbdkit("memory", "1M")
    server = pool_with_a_on(disk, lab)
    server.ctl("add-backend", "new", target.uri)
    client, data = server.connect("a"), random_bytes(MIB)
    client.pwrite(data, 0)
    disk.sync_gate.touch()
    server.ctl("move", "a", "--to", "new", "--no-wait")
    wait_until(disk.syncing.exists, "the source's sync")
    target.kill()
    await_state(server, "reconnecting", "new")
    disk.sync_gate.unlink()
    wait_for_move(server, "failed")
    assert 'backend "new" is in the state reconnecting' in move_of(server)["error"]
    server.ctl("drop")
    assert_same(read_all(client), data)


def test_a_cancelled_move_leaves_the_map_to_the_configuration(lab, folder):
    server = start_pool(lab, "[container a]\nmap = hdd:0:4M")
    server.ctl("move", "a", "--to", "ssd", "--rate", "4k", "--no-wait")
    server.restart().ctl("move", "a", "--cancel")
    config = folder / "ancr0.conf"
    config.write_text(config.read_text().replace("hdd:0:4M", "hdd:0:6M"))
    assert extents(server.restart()) == {"a": [("hdd", 0, 6 * MIB)]}


def test_what_a_cancelled_move_copied_is_not_foreign(lab, folder):
    server = start_pool(lab, "[container a]\nmap = hdd")
    server.stop()
    run("/sbin/mkfs.ext4", "-q", folder / "hdd")
    server.start().ctl("move", "a", "--to", "ssd", "--rate", "1M", "--no-wait")
    wait_until(lambda: move_of(server)["moved_bytes"] > 16384)
    server.ctl("move", "a", "--cancel")
    assert free_bytes(server.restart())["ssd"] == 16 * MIB
