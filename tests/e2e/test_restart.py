"""What a restart or an upgrade must not change, and what it must not forget."""

import errno
import json
import os
import shutil
import zlib

import nbd
import pytest
from harness import MIB, ROOT, nbd_error, random_bytes, run, wait_until
from harness.clients import read_all
from harness.nbdkit import gated_flushes
from harness.oracle import assert_same
from harness.pool import CONFIG, extents, free_bytes, hang_up, listed, start_pool

FIXTURES = ROOT / "tests/layout"


def append_to_config(folder, text):
    with (folder / "ancr0.conf").open("a") as config:
        config.write(text)


def default_export(server):
    return server.connect(full_info=True).get_canonical_export_name()


@pytest.mark.parametrize("section", ["[container second]\nmode = writeback\n",
                                     "[container third]\nmap = ssd\n"])
def test_a_new_section_does_not_change_the_empty_export_name(lab, folder, section):
    server = start_pool(lab)
    for name in ("first", "second"):
        server.ctl("create", name, "1M", "--backend", "hdd")
    append_to_config(folder, section)
    assert default_export(server.restart()) == "first"
    assert '"second"' in server.ctl("delete", "first", "--yes").stderr or "third" in section
    assert default_export(server) == default_export(server.restart())


def test_the_empty_name_does_not_pass_on_while_its_backend_is_missing(ancrd, image):
    image(MIB, "b")
    server = ancrd(config="[backend a]\npath = a\noptional = yes\n[backend b]\npath = b\n"
                          "[container a]\nmap = a\n[container b]\nmap = b\n")
    with nbd_error():
        server.connect()


def test_a_read_only_container_stays_so_after_a_move(lab, folder, image):
    image(MIB, "golden", seed=1)
    server = start_pool(lab, "[backend golden]\npath = golden\nread-only = yes\n"
                             "[container a]\nmap = golden\n")
    assert "read-only" in server.ctl("move", "a", "--to", "ssd", "--wipe", status=1).stderr
    server.ctl("move", "a", "--to", "ssd")
    assert server.connect("a").is_read_only()
    assert server.restart().connect("a").is_read_only()
    append_to_config(folder, "read-only = no\n")
    server.restart().connect("a").pwrite(b"now writable", 0)


def test_a_latched_backend_stays_latched_until_it_is_cleared(lab, nbdkit, image):
    arguments, gate = gated_flushes(image(4 * MIB))
    server, backend = start_pool(lab), nbdkit(*arguments)
    server.ctl("add-backend", "far", backend.uri)
    server.ctl("create", "a", "1M", "--backend", "far")
    gate.touch()
    server.connect("a").pwrite(b"unsynced", 0)
    backend.restart()
    gate.unlink()
    wait_until(lambda: server.backend("far")["latched"], "the loss to be noticed")
    for end in (server.kill, lambda: server.stop(status=1)):
        end()
        assert server.start().backend("far")["latched"] and not server.container("a")["crashed"]
        with nbd_error(errno.EIO):
            server.connect("a").flush()
    server.ctl("clear-error", "far")
    server.kill()
    server.start().connect("a").flush()


def write_back_pool(lab, *arguments):
    server = start_pool(lab, "[container through]\nmap = ssd\nmode = writethrough\n"
                             "[server]\nmode = writeback\n", *arguments)
    for name in ("dirty", "flushed", "idle"):
        server.ctl("create", name, "1M", "--backend", "hdd")
    for name in ("dirty", "flushed", "through"):
        server.connect(name).pwrite(bytes(4096), 0)
    server.connect("flushed").flush()
    return server


def crashed(server):
    return [each["name"] for each in server.stats()["containers"] if each["crashed"]]


def test_a_crash_with_dirty_data_is_reported_until_it_is_cleared(lab):
    server = write_back_pool(lab)
    server.kill()
    assert crashed(server.start()) == ["dirty"]
    assert 'container "dirty": a crash may have lost' in server.log
    assert 'Container "dirty": a crash' in server.ctl("stats").stdout
    server.connect("dirty").flush()
    assert crashed(server.restart()) == ["dirty"]
    server.ctl("clear-error", "dirty")
    server.kill()
    assert crashed(server.start()) == []


def test_dirty_data_that_a_stop_could_not_write_is_reported_too(ancrd, nbdkit, folder):
    backend = nbdkit("memory", "1M")
    server = ancrd("--state-dir", folder / "state", "--mode", "writeback", f"a={backend.uri}")
    server.connect().pwrite(bytes(4096), 0)
    backend.fail("pwrite")
    server.stop(status=1)
    assert crashed(server.start()) == ["a"]


def test_a_clean_stop_is_no_crash(lab):
    assert crashed(write_back_pool(lab).restart()) == []


def test_a_held_container_refuses_clients_until_it_is_cleared(lab):
    server = write_back_pool(lab, "--after-crash", "hold")
    server.kill()
    server.start().connect("flushed")
    assert server.restart().container("dirty")["held"]
    with pytest.raises(nbd.Error):
        server.connect("dirty")
    assert "clear-error" in run("qemu-img", "info", server.uri("dirty"), status=1).stderr
    server.ctl("clear-error", "dirty")
    server.connect("dirty").flush()


def test_a_start_without_its_section_does_not_clear_a_crash(lab, folder):
    server = write_back_pool(lab)
    server.ctl("set", "through.mode=writeback")
    server.connect("through").pwrite(bytes(4096), 0)
    server.kill()
    run("ancrd", "--state-dir", folder / "state", "--config", "/dev/stdin", "--run", "true",
        input=f"[backend hdd]\npath = {folder}/hdd\n")
    assert sorted(crashed(server.start())) == ["dirty", "through"]


def test_holding_needs_a_state_directory(image):
    assert "state-dir" in run("ancrd", "--after-crash", "hold", image(MIB), status=2).stderr


def test_a_new_container_does_not_inherit_a_crash(lab):
    server = write_back_pool(lab)
    server.kill()
    server.start().ctl("delete", "dirty", "--yes")
    server.ctl("create", "dirty", "1M", "--backend", "hdd")
    client = server.connect("idle")
    client.pwrite(bytes(4096), 0)
    hang_up(server, "idle", client)
    server.ctl("delete", "idle", "--yes")
    server.kill()
    assert crashed(server.start()) == []


def test_dirty_flags_of_version_1_from_another_boot_doubt_whatever_was_open(lab, folder):
    """The machine went down with `a` open, `b` read-only, and ssd latched."""
    (folder / "state").mkdir()
    shutil.copy(FIXTURES / "dirty-flags-v1", folder / "state/dirty-flags")
    server = start_pool(lab, "[container a]\nmap = hdd:0:1M\n[container b]\nmap = hdd:1M:1M\n")
    assert crashed(server) == ["a"]
    assert [server.backend(name)["latched"] for name in ("hdd", "ssd")] == [False, True]


def test_a_label_of_version_1_is_read(lab, image):
    server, disk = start_pool(lab), image(4 * MIB)
    with disk.open("r+b") as file:
        file.write((FIXTURES / "label-v1").read_bytes())
    refusal = server.ctl("add-backend", "new", disk, status=1).stderr
    assert "holds containers of the state directory /var/lib/ancr" in refusal


def identity_of_version_1(path):
    born = run("stat", "--format", "%.9W", path).stdout.strip()
    return f"inode {path.stat().st_ino} born {born}"


def test_a_state_directory_of_the_first_release_opens_whole(lab, folder, image):
    """It has `db` halfway to ssd, and the first 64 blocks of `web` warm."""
    shutil.copytree(FIXTURES / "state-dir-v1", folder / "state")
    hdd = image(16 * MIB, "hdd", seed=1).read_bytes()
    image(16 * MIB, "ssd", seed=2)
    state = json.loads((folder / "state/state.json").read_bytes())
    for backend in state["layout"]["backends"]:
        backend["identity"] = identity_of_version_1(folder / backend["name"])
    state["crc32"] = zlib.crc32(
        json.dumps(state["layout"], sort_keys=True, separators=(",", ":")).encode())
    (folder / "state/state.json").write_text(json.dumps(state))

    server = lab.ancrd(config=CONFIG + "[container web]\nmode = writeback\n")
    wait_until(lambda: "warmed the cache" in server.log)
    assert server.container("web")["cached_blocks"] == 64
    wait_until(lambda: listed(server, "db")["move"]["state"] == "done")
    for _ in range(2):
        assert extents(server) == {"db": [("ssd", 0, MIB)], "web": [("hdd", MIB, 2 * MIB)]}
        assert free_bytes(server) == {"hdd": 14 * MIB, "ssd": 15 * MIB}
        assert_same(read_all(server.connect()), hdd[:MIB])
        assert_same(read_all(server.connect("web")), hdd[MIB:3 * MIB])
        assert crashed(server.restart()) == []
    assert (folder / "hdd").read_bytes() == hdd


@pytest.mark.parametrize("name", ["warm", "warm.new"])
def test_an_image_in_the_state_directory_is_not_replaced(ancrd, image, folder, name):
    disk = image(MIB, name, seed=1)
    server = ancrd("--state-dir", folder, disk)
    server.connect().pread(4096, 0)
    server.stop()
    assert disk.read_bytes() == random_bytes(MIB, 1)
    assert "another file has that name" in server.log


def test_a_service_manager_may_try_a_late_disk_again(folder):
    environment = {**os.environ, "NOTIFY_SOCKET": str(folder / "notify")}
    run("ancrd", folder / "late", status=1, env=environment)
