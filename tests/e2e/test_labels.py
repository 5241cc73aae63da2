"""The label that says whose a backend is, and holds a second copy of the state."""

import gzip
import json
import re
import shutil

import pytest
from harness import MIB, ROOT, random_bytes, run
from harness.clients import read_all
from harness.nbdkit import shell_plugin
from harness.oracle import assert_same
from harness.pool import LABEL, extents, free_bytes, refused_start, start_pool

DATA = random_bytes(2 * MIB)


def with_container(server, name="a", backend="hdd"):
    server.ctl("create", name, len(DATA), "--backend", backend)
    client = server.connect(name)
    client.pwrite(DATA, 0)
    client.flush()
    return server


def restore_as_the_manual_says(folder, backend):
    manual = (ROOT / "man/ancrd.8.scd").read_text()
    command = re.search(r"^head -c 1M .*gunzip.*$", manual, re.M)[0]
    run("sh", "-c", command.replace("/dev/sdb", backend).replace("/var/lib/ancr", "state"),
        cwd=folder)


@pytest.mark.parametrize("kind", ["file", "remote"])
def test_a_mistyped_state_directory_makes_no_container_free_space(ancrd, image, nbdkit, folder,
                                                                  kind):
    source = image(16 * MIB) if kind == "file" else nbdkit("file", image(16 * MIB)).uri
    config = f"[backend hdd]\npath = {source}\n"
    server = with_container(ancrd("--state-dir", folder / "state", config=config))
    server.kill()

    mistyped = ancrd("--state-dir", folder / "stale", config=config)
    assert str(folder / "state") in mistyped.log and free_bytes(mistyped) == {"hdd": 0}
    refusal = mistyped.ctl("create", "b", "8M", "--backend", "hdd", status=1).stderr
    assert str(folder / "state") in refusal and "--yes" in refusal
    mistyped.ctl("remove-backend", "hdd")
    assert "holds containers" in mistyped.ctl("add-backend", "b", source, status=1).stderr
    mistyped.stop()
    assert_same(read_all(server.start().connect("a")), DATA)


def test_taking_all_that_is_called_free_keeps_the_label(lab, folder):
    server = with_container(start_pool(lab))
    server.ctl("create", "rest", free_bytes(server)["hdd"], "--backend", "hdd")
    assert (folder / "hdd").read_bytes().startswith(b"ancr-label 1\n")


def test_a_container_may_be_as_large_as_its_backend(lab, folder):
    server = with_container(start_pool(lab))
    server.restart().ctl("delete", "a", "--yes")
    server.ctl("create", "all", "16M", "--backend", "hdd")
    server.ctl("create", "other", "1M", "--backend", "ssd")
    assert extents(server.restart())["all"] == [("hdd", 0, 16 * MIB)]
    assert_same((folder / "hdd").read_bytes(), bytes(16 * MIB))


def test_the_label_gives_way_to_the_last_container_with_a_warning(lab):
    server = with_container(start_pool(lab))
    assert "label" in server.ctl("create", "b", "14M", "--backend", "hdd").stderr
    assert_same(read_all(server.restart().connect("b")), bytes(14 * MIB))


def test_the_raw_disk_does_not_pass_for_its_first_container(lab, folder, image):
    server, file_system = start_pool(lab), image(4 * MIB)
    run("/sbin/mkfs.ext4", "-q", "-L", "db", file_system)
    server.ctl("create", "db", "4M", "--backend", "hdd")
    run("nbdcopy", "--flush", file_system, server.uri("db"))
    run("/sbin/blkid", "-p", folder / "hdd", status=2)


@pytest.mark.parametrize("backend", ["hdd", "ssd"])
def test_a_lost_state_is_restored_from_any_label(lab, folder, backend):
    server = with_container(with_container(start_pool(lab)), "b", "ssd")
    server.ctl("move", "a", "--to", "ssd")
    server.kill()
    shutil.rmtree(folder / "state")
    (folder / "state").mkdir()
    restore_as_the_manual_says(folder, backend)
    assert {name: each[0][0] for name, each in extents(server.start()).items()} == {
        "a": "ssd", "b": "ssd"}
    assert_same(read_all(server.connect("a")), DATA)


def test_an_outdated_backup_of_the_state_is_refused(lab, folder):
    server, state = with_container(start_pool(lab)), folder / "state/state.json"
    backup = state.read_bytes()
    with_container(server, "b").stop()
    state.write_bytes(backup)
    disk = (folder / "hdd").read_bytes()
    assert "later state" in refused_start(server, 1)
    assert (state.read_bytes(), (folder / "hdd").read_bytes()) == (backup, disk)
    run(*server.command, "--accept-backend", "hdd", "--run", "true")
    assert list(extents(server.start())) == ["a"]


@pytest.mark.parametrize("state", [["--state-dir", "stale"], []])
def test_the_old_copy_of_a_moved_container_is_not_served(ancrd, image, folder, state):
    image(2 * MIB, "hdd"), image(8 * MIB, "ssd")
    config = ("[backend hdd]\npath = hdd\n[backend ssd]\npath = ssd\n[container a]\nmap = hdd\n"
              "[container b]\nmap = ssd:6M:2M\n")
    server = ancrd("--state-dir", folder / "state", config=config)
    server.ctl("move", "a", "--to", "ssd")
    server.stop()
    refusal = run("ancrd", "--config", "ancr0.conf", *state, "--run", "true", cwd=folder, status=1)
    assert f"--state-dir {folder / 'state'}" in refusal.stderr


def test_a_backend_that_another_state_directory_has_taken_stops_the_start(lab, ancrd, folder):
    server = with_container(start_pool(lab))
    server.stop()
    other = ancrd("--state-dir", folder / "other")
    other.ctl("add-backend", "taken", folder / "hdd", "--yes")
    with_container(other, "b", "taken").stop()
    assert str(folder / "other") in refused_start(server, 1)


def test_a_backend_without_containers_can_go_to_another_server(lab, ancrd, folder):
    server = with_container(start_pool(lab))
    server.ctl("move", "a", "--to", "ssd")
    server.ctl("remove-backend", "hdd")
    ancrd("--state-dir", folder / "other").ctl("add-backend", "hdd", folder / "hdd")


def test_a_torn_label_is_written_again(lab, folder):
    server = with_container(start_pool(lab))
    server.stop()
    with (folder / "hdd").open("r+b") as disk:
        disk.seek(4096 + 100)
        disk.write(b"torn")
    server.start().ctl("resize", "a", len(DATA))
    copy = gzip.decompress((folder / "hdd").read_bytes()[4096:LABEL])
    assert json.loads(copy) == json.loads((folder / "state/state.json").read_bytes())


def test_a_backend_that_was_formatted_since_is_left_alone(lab, folder):
    server = with_container(start_pool(lab))
    server.restart().ctl("delete", "a", "--yes")
    server.stop()
    run("/sbin/mkfs.ext4", "-q", "-F", folder / "hdd")
    formatted = (folder / "hdd").read_bytes()
    with_container(server.start(), "b", "ssd")
    assert "ext4" in server.ctl("create", "a", "1M", "--backend", "hdd", status=1).stderr
    assert (folder / "hdd").read_bytes() == formatted


def test_a_map_line_can_rescue_a_container_without_any_state(lab, ancrd):
    with_container(start_pool(lab)).stop()
    rescue = ancrd(config=f"[backend b]\npath = hdd\n[container a]\nmap = b:{LABEL}:2M\n")
    assert_same(read_all(rescue.connect("a")), DATA)


def test_a_start_puts_no_label_over_what_has_taken_its_place(lab, ancrd, folder):
    server = with_container(start_pool(lab))
    server.ctl("move", "a", "--to", "ssd")
    server.stop()
    other = ancrd("--state-dir", folder / "other")
    other.ctl("add-backend", "mine", folder / "hdd")
    other.ctl("create", "b", "16M")
    other.stop()
    with_container(server.start(), "c", "ssd").stop()
    assert "lost its label" in server.log
    assert_same(read_all(other.start().connect("b")), bytes(16 * MIB))


def labelled_remote(lab, **commands):
    disk = lab.nbdkit(*shell_plugin(lab.image(8 * MIB), **commands))
    server = start_pool(lab)
    server.ctl("add-backend", "far", disk.uri)
    return with_container(server, "a", "far")


@pytest.mark.parametrize("bad_end", [8 * MIB, MIB])
def test_a_bad_sector_does_not_let_an_outdated_state_at_the_backend(lab, folder, bad_end):
    server = labelled_remote(lab, after_read=f"! [ -e {folder}/bad -a $(($3 + $4)) = {bad_end} ]")
    backup = (folder / "state/state.json").read_bytes()
    with_container(server, "b", "far").stop()
    (folder / "state/state.json").write_bytes(backup)
    (folder / "bad").touch()
    before = (folder / "disk").read_bytes()
    if bad_end > LABEL:
        assert "later state" in refused_start(server, 1)
    else:
        server.start().ctl("create", "c", "2M", "--backend", "far", status=1)
        with_container(server, "d", "ssd")
    assert (folder / "disk").read_bytes() == before


def test_a_container_can_leave_a_labelled_disk_whose_syncs_fail(lab, folder):
    server = labelled_remote(lab, flush=f"! [ -e {folder}/bad ]")
    (folder / "bad").touch()
    server.connect("a").pwrite(DATA[:4096], 0)
    server.ctl("flush", status=1)
    server.ctl("clear-error", "far")
    server.ctl("move", "a", "--to", "ssd")
    assert_same(read_all(server.connect("a")), DATA)


def test_a_deleted_map_is_not_served_over_a_later_container(lab, folder):
    server = start_pool(lab, "[container old]\nmap = hdd:1M:2M\n")
    server.ctl("delete", "old", "--yes")
    with_container(server).stop()
    server.command += ["--state-dir", folder / "stale"]
    assert 'deleted container "old"' in refused_start(server, 1)


def test_a_cancelled_move_leaves_the_labels_too(lab, folder):
    server = with_container(start_pool(lab))
    server.ctl("move", "a", "--to", "ssd", "--rate", "4K", "--no-wait")
    server.ctl("move", "a", "--cancel")
    server.stop()
    copy = gzip.decompress((folder / "hdd").read_bytes()[4096:LABEL])
    assert json.loads(copy)["layout"]["containers"][0]["moving_to"] == []
