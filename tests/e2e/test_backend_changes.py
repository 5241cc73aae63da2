"""Backends that grow, and missing ones that appear."""

import os

import pytest
from harness import KIB, MIB, nbd_error, random_bytes, run, wait_until
from harness import write_log as log
from harness.clients import read_all
from harness.oracle import Oracle, assert_same
from harness.pool import CONFIG, extents, free_bytes, start_pool
from harness.tier import await_tier, disk_reads, tier_extents, warm_up

OPTIONAL = "tier-mode = write\noptional = yes"


def changes(server):
    return server.ctl_json("reload")["changed"]


def test_a_grown_pool_offers_its_space_at_a_reload_and_at_a_start(lab, folder):
    server = start_pool(lab)
    server.ctl("create", "a", "1M", "mode=writeback", "--backend", "hdd")
    os.truncate(folder / "hdd", 20 * MIB)
    with Oracle(server, bytes(MIB), "a").meanwhile() as oracle:
        assert changes(server) == ['backend "hdd" has grown from 16 MiB to 20 MiB']
        server.ctl("create", "b", "18M", "--backend", "hdd")
    server.connect("b").pwrite(b"end", 18 * MIB - 3)
    server.stop()
    os.truncate(folder / "hdd", 24 * MIB)
    assert free_bytes(server.start())["hdd"] == 4 * MIB
    assert server.connect("b").pread(3, 18 * MIB - 3) == b"end"
    assert_same(read_all(server.connect("a")), oracle.expected)


@pytest.mark.parametrize("remote", [False, True])
def test_a_container_grows_with_its_backend_under_load(ancrd, image, nbdkit, engine, remote):
    size = MIB + 100
    disk = image(size, seed=1)
    server = ancrd("--cache", "256K", f"disk={nbdkit('file', disk).uri if remote else disk}")
    with Oracle(server, random_bytes(size, 1)).meanwhile() as oracle:
        for new_size in (MIB + 700, 2 * MIB):
            os.truncate(disk, new_size)
            assert len(changes(server)) == 2
    assert "error" not in server.log
    Oracle(server, oracle.expected + bytes(2 * MIB - size)).exercise(10, around=[size])


def test_a_remote_that_comes_back_larger_is_used_after_a_reload(ancrd, image, nbdkit):
    disk = image(MIB, seed=1)
    remote = nbdkit("file", disk)
    server = ancrd("--mode", "passthrough", f"disk={remote.uri}")
    remote.kill()
    os.truncate(disk, 2 * MIB)
    remote.start()
    wait_until(lambda: "ancrctl reload" in (server.backend()["fault"] or ""), "the refusal")
    changes(server)
    assert_same(read_all(server.connect()), random_bytes(MIB, 1) + bytes(MIB))


def test_growth_never_shifts_data(lab, folder):
    server = start_pool(lab, "[container db]\nmap = hdd ssd\n")
    before = extents(server)
    os.truncate(folder / "hdd", 17 * MIB)
    assert "give that extent its length" in server.ctl("reload").stderr
    assert extents(server) == extents(server.restart()) == before
    (folder / "ancr0.conf").write_text(CONFIG + "[container db]\nmap = hdd:0:16M ssd\n")
    changes(server)
    assert extents(server) == before and free_bytes(server)["hdd"] == MIB


def test_the_tier_keeps_the_blocks_of_a_grown_backend_and_records_its_writes(lab, folder):
    (folder / "disk").write_bytes(log.OLD)
    os.truncate(folder / "disk", 8 * MIB)
    server = log.start(lab, log.backend("disk", keys="tier-mode = read"), log.tier(log="off"))
    warm_up(server, log.OLD)
    os.truncate(folder / "disk", 64 * MIB)
    changes(server)
    assert disk_reads(server, log.OLD) == 0
    server.connect().pwrite(b"end", 64 * MIB - 3)  # Or the file's last change would not be ours.
    assert disk_reads(await_tier(server.restart()), log.OLD) == 0
    expected = log.commit(server.connect(), bytearray(log.OLD), range(128 * KIB, 256 * KIB, 4096))
    os.truncate(folder / "disk", 256 * MIB)
    changes(server)
    client = server.connect()
    log.commit(client, expected, range(384 * KIB, 512 * KIB, 4096))
    client.pwrite(b"end", 256 * MIB - 3)
    server.kill()
    disk_reads(await_tier(server.start()), expected)


def test_a_grown_ssd_keeps_its_log_in_place(lab, folder):
    server = log.start(lab)
    expected = log.commit_some(server)
    server.kill()
    os.truncate(folder / "ssd", 2 * log.SSD_BYTES)
    log.assert_holds(server.start(), expected)
    assert tier_extents(server) == [("ssd", 0, log.SSD_BYTES)]
    server.stop()
    run(*server.command, "--accept-backend", "ssd", "--run", "true")
    assert tier_extents(server.start()) == [("ssd", 0, 2 * log.SSD_BYTES)]


def test_a_late_backend_comes_in_by_itself_with_its_containers(lab, folder, image):
    late = image(2 * MIB, "elsewhere", seed=1)
    server = start_pool(lab, "[backend late]\npath = late\noptional = yes\n"
                        "[container a]\nmap = late:0:1M\n[container b]\nmap = late:1M\n")
    client = server.connect("a")
    with nbd_error():
        client.pread(1, 0)
    late.rename(folder / "late")
    wait_until(lambda: "b" in extents(server), "the backend to come in")
    data = random_bytes(2 * MIB, 1)
    assert_same(read_all(client), data[:MIB])
    Oracle(server, data[MIB:], "b").exercise(10)


def test_a_late_remote_gets_what_the_log_holds_for_it(lab, folder, nbdkit, image):
    def configure(source):
        return log.configure(server, log.backend("disk", source, OPTIONAL), log.tier())

    disk = log.StalledDisk(lab)
    server = log.start(lab, log.backend("disk", disk.uri, OPTIONAL), log.tier())
    expected = log.commit_some(server)
    server.kill()
    disk.kill()
    assert server.start().backend("disk")["state"] == "missing"
    other = image(MIB, "other")
    assert "which is other storage now" in configure(other).ctl("reload", status=1).stderr
    assert other.read_bytes() == bytes(MIB)

    disk.start().release()
    configure(disk.uri).ctl("reload")
    log.assert_holds(server, expected)
    expected = log.commit(server.connect(), expected, [4096], seed=2)
    server.stop()
    assert_same(disk.path.read_bytes(), expected)


def test_a_late_backend_must_be_what_it_was(lab, folder, image):
    server = start_pool(lab)
    server.ctl("add-backend", "late", image(4 * MIB, "late"))
    server.ctl("create", "a", "1M", "--backend", "late")
    server.connect("a").pwrite(b"data", 0)
    server.stop()
    (folder / "late").rename(folder / "moved")
    server.start()
    image(4 * MIB, "late")
    assert "changed identity" in server.ctl("reload", status=1).stderr
    assert server.backend("late")["state"] == "missing"
    (folder / "ancr0.conf").write_text(CONFIG + "[backend late]\npath = moved\n")
    assert 'backend "late" has appeared' in changes(server)
    assert server.connect("a").pread(4, 0) == b"data"
    assert free_bytes(server)["late"] == 2 * MIB


def test_consent_for_the_later_label_of_a_late_backend_lasts(lab, folder, image):
    late, state = image(4 * MIB, "late"), folder / "state/state.json"
    server = start_pool(lab, "[backend late]\npath = late\noptional = yes\n")
    server.ctl("create", "a", "1M", "--backend", "late")
    backup = state.read_bytes()
    server.ctl("create", "b", "1M", "--backend", "late")
    server.stop()
    state.write_bytes(backup)
    away = late.rename(folder / "away")
    server.command += ["--accept-backend", "late"]
    server.start()
    away.rename(late)
    changes(server)
    del server.command[-2:]
    assert list(extents(server.restart())) == ["a"]


@pytest.mark.parametrize("backend_stays", [False, True])
def test_what_is_gone_from_the_file_does_not_come_in_late(lab, folder, image, backend_stays):
    late, container = "[backend late]\npath = late\noptional = yes\n", "[container a]\nmap = late\n"
    server = start_pool(lab, late + container + "read-only = yes\n")
    (folder / "ancr0.conf").write_text(CONFIG + late * backend_stays)
    changes(server)
    image(MIB, "late")
    changes(server)
    assert server.backend("late")["state"] == ("ok" if backend_stays else "missing")
    with nbd_error():
        server.connect("a")
    (folder / "ancr0.conf").write_text(CONFIG + late + container)
    changes(server)
    assert server.connect("a").get_size() == MIB


def test_a_log_stays_in_place_when_its_tier_is_gone_from_the_file(lab, folder):
    server = log.start(lab)
    os.truncate(folder / "ssd", 2 * log.SSD_BYTES)
    changes(log.configure(server, log.backend("disk"), "[backend ssd]\npath = ssd\n"))
    expected = log.commit_some(server)
    server.kill()
    log.assert_holds(log.configure(server, log.backend("disk"), log.tier()).start(), expected)
    assert tier_extents(server) == [("ssd", 0, log.SSD_BYTES)]
