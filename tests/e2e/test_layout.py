"""Live changes to backends and containers, and the state directory that keeps them."""

import shutil
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import GIB, MIB, random_bytes, run, wait_until
from harness.clients import read_all
from harness.nbdkit import shell_plugin
from harness.oracle import Oracle, assert_same
from harness.pool import LABEL, extents, free_bytes, hang_up, refused_start, start_pool

MBR = bytes(446) + bytes.fromhex("00 000200 83 ffffff 00080000 00080000") + bytes(48) + b"\x55\xaa"


def make_ext4(path):
    run("/sbin/mkfs.ext4", "-q", path)


def make_partitions(path):
    with path.open("r+b") as file:
        file.write(MBR)


def make_gpt_of_4k_sectors(path):
    """As far as it can be seen with sectors of 512 bytes: the protective entry."""
    with path.open("r+b") as file:
        file.write(MBR[:446] + bytes.fromhex("00 000200 ee ffffff 01000000 ff070000") + MBR[462:])


def make_image(kind):
    def make(path):
        run("qemu-img", "create", "-f", kind, path, "1G")
        run("truncate", "-s", "8M", path)

    return make


def test_new_space_reads_as_zeroes_and_survives_a_crash(lab):
    server = start_pool(lab)
    server.ctl("create", "a", "1000001", "--backend", "hdd")
    server.ctl("create", "b", "1M", "--backend", "hdd")
    data = random_bytes(1000001)
    client = server.connect("a")
    assert_same(read_all(client), bytes(1000001))
    client.pwrite(data, 0)
    server.ctl("resize", "a", "3M")
    server.ctl("resize", "a", "+1M", "--backend", "ssd")
    assert_same(read_all(server.connect("a")), data.ljust(4 * MIB, b"\0"))
    before = extents(server)
    server.kill()
    assert extents(server.start()) == before
    assert_same(read_all(server.connect("a")), data.ljust(4 * MIB, b"\0"))
    assert_same(read_all(server.connect("b")), bytes(MIB))


def test_a_container_grows_under_load(lab):
    server = start_pool(lab, "", "--mode", "writeback")
    server.ctl("create", "a", "1000001", "--backend", "hdd")
    oracle = Oracle(server, bytes(1000001), "a")
    with ThreadPoolExecutor() as threads:
        growing = threads.map(lambda name: server.ctl("resize", "a", "+3k", "--backend", name),
                              ["hdd", "ssd"] * 4)
        oracle.exercise(100)
        list(growing)
    assert_same(read_all(server.connect("a")), oracle.expected + bytes(8 * 3072))


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_old_data_never_shows_in_reused_space(lab, mode):
    server = start_pool(lab, "", "--mode", mode)
    for name in ("a", "b"):
        server.ctl("create", name, "2M", "--backend", "hdd")
        client = server.connect(name)
        client.pwrite(b"x" * 2 * MIB, 0)
        hang_up(server, name, client)
    server.ctl("resize", "a", "5000", "--yes")
    server.ctl("resize", "a", "2M")
    server.ctl("delete", "b", "--yes")
    server.ctl("create", "b", "14M", "--backend", "hdd")
    for _ in range(2):
        assert_same(read_all(server.connect("a")), (b"x" * 5000).ljust(2 * MIB, b"\0"))
        assert_same(read_all(server.connect("b")), bytes(14 * MIB))
        server.restart()


def test_a_refused_command_changes_nothing(lab, folder):
    server, state = start_pool(lab), folder / "state/state.json"
    server.ctl("create", "a", "4M", "--backend", "hdd")
    client = server.connect("a")
    before = extents(server), free_bytes(server), state.read_bytes()
    for status, cause, *command in [
        (1, "already exists", "create", "a", "1M", "--backend", "ssd"),
        (1, "too little free space", "create", "b", "13M", "--backend", "hdd"),
        (1, "no backend", "create", "b", "1M", "--backend", "tape"),
        (2, "--backend", "create", "b", "1M"),
        (2, "more than 0", "create", "b", "0", "--backend", "hdd"),
        (2, "not a size", "create", "b", "big", "--backend", "hdd"),
        (2, "slash", "create", "../b", "1M", "--backend", "hdd"),
        (2, "control character", "create", "b\n", "1M", "--backend", "hdd"),
        (2, "reserved", "create", "cache", "1M", "--backend", "hdd"),
        (2, "too long", "create", "b" * 256, "1M", "--backend", "hdd"),
        (1, "too little free space", "resize", "a", "7E"),
        (1, "--yes", "resize", "a", "1M"),
        (1, "in use", "resize", "a", "1M", "--yes"),
        (1, "--yes", "delete", "a"),
        (1, "in use", "delete", "a", "--yes"),
        (1, "no container", "delete", "b", "--yes"),
        (1, "already on", "move", "a", "--to", "hdd"),
        (1, 'container "a"', "remove-backend", "hdd", "--force"),
        (1, "already exists", "add-backend", "hdd", folder / "absent"),
        (1, "already in use", "add-backend", "again", folder / "ssd"),
        (1, "No such file", "add-backend", "new", folder / "absent"),
    ]:
        assert cause in server.ctl(*command, status=status).stderr
    assert (extents(server), free_bytes(server), state.read_bytes()) == before
    assert client.pread(10, 0) == bytes(10)


def test_a_change_that_cannot_be_stored_does_not_happen(lab, folder, image):
    server = start_pool(lab)
    server.ctl("create", "a", "4M", "--backend", "hdd")
    before = extents(server), free_bytes(server)
    (folder / "state/state.json.new").mkdir()
    for command in (["create", "b", "1M", "--backend", "ssd"], ["resize", "a", "5M"],
                    ["resize", "a", "1M", "--yes"], ["delete", "a", "--yes"],
                    ["move", "a", "--to", "ssd"], ["remove-backend", "ssd"],
                    ["add-backend", "new", image(MIB)]):
        assert "cannot write" in server.ctl(*command, status=1).stderr
    assert (extents(server), free_bytes(server)) == before
    assert server.connect("a").get_size() == 4 * MIB


def test_a_failed_zeroing_creates_nothing(lab, nbdkit, image):
    server, backend = start_pool(lab), nbdkit("file", image(4 * MIB, seed=1))
    server.ctl("add-backend", "far", backend.uri)
    backend.fail("zero", "pwrite")
    assert "cannot zero" in server.ctl("create", "a", "1M", "--backend", "far", status=1).stderr
    assert extents(server) == {}
    backend.heal()
    server.ctl("create", "a", "4M", "--backend", "far")
    assert backend.requests("Zero", "Flush")[-1][0] == "Flush"


def test_zeroes_that_may_be_lost_create_nothing(lab, nbdkit, image, folder):
    """Another container's sync fails while the space is being zeroed, and that is cleared."""
    disk, gate, broken = image(4 * MIB), folder / "gate", folder / "broken"
    backend = nbdkit(*shell_plugin(disk, flush=f"! test -e {broken}"),
                     f"zero=while test -e {gate}; do sleep 0.01; done")
    server = start_pool(lab)
    server.ctl("add-backend", "far", backend.uri)
    server.ctl("create", "a", "1M", "--backend", "far")
    gate.touch()
    with ThreadPoolExecutor() as threads:
        create = threads.submit(server.ctl, "create", "b", "1M", "--backend", "far", status=1)
        try:
            wait_until(lambda: backend.count("Zero") == 2)
            broken.touch()
            server.connect("a").pwrite(bytes(4096), 0)
            server.ctl("flush", "a", status=1)
            broken.unlink()
            server.ctl("clear-error", "far")
        finally:
            gate.unlink()
    assert "may have lost" in create.result().stderr
    assert list(extents(server)) == ["a"]


def test_commands_at_once_never_share_space(lab):
    server = start_pool(lab)
    with ThreadPoolExecutor(10) as threads:
        results = threads.map(
            lambda name: server.ctl("create", name, "2M", "--backend", "hdd", status=None),
            "abcdefghij")
    assert sorted(result.returncode for result in results) == [0] * 8 + [1] * 2
    taken = [at for each in extents(server).values() for _, offset, length in each
             for at in range(offset, offset + length, MIB)]
    assert sorted(taken) == list(range(0, 16 * MIB, MIB))


def test_a_name_with_quotes_stays_text(lab):
    server, name = start_pool(lab), "a \"b\" 'c'.mode=$(d) \\ é"
    server.ctl("create", name, "1M", "--backend", "hdd")
    server.restart().ctl("set", f"{name}.mode=writeback")
    assert server.container(name)["mode"] == "writeback"
    assert server.connect(name).get_size() == MIB


def test_without_a_state_directory_only_harmless_changes_are_made(ancrd, image):
    disk = image(MIB)
    server = ancrd("--mode", "writeback", disk)
    assert "until the server restarts" in server.ctl("add-backend", "b", image(4 * MIB, "b")).stdout
    for command in (["create", "a", "1M", "--backend", "b"], ["move", "disk", "--to", "b"],
                    ["resize", "disk", "2M", "--backend", "b"]):
        assert "--state-dir" in server.ctl(*command, status=1).stderr
    client = server.connect()
    client.pwrite(b"kept", 0)
    hang_up(server, "disk", client)
    server.ctl("delete", "disk", "--yes")
    assert server.restart().connect().pread(4, 0) == b"kept"


def make_with(**bytes_at):
    def make(path):
        with path.open("r+b") as file:
            for offset, data in bytes_at.values():
                file.seek(offset)
                file.write(data)

    return make


@pytest.mark.parametrize("make, found", [
    (make_ext4, "(ext4)"),
    (make_with(volume=(MIB, bytes.fromhex("0dd001c0"))), "(VMFS_volume_member)"),
    (make_with(file_system=(2 * MIB, bytes.fromhex("5ef1ab2f"))), "(VMFS)"),
    (make_with(header=(0, b"\xeb\x58\x90-FVE-FS-")), "(BitLocker)"),
    (make_image("vdi"), "(vdi)"),
    (make_image("vpc"), "(vhd)"),
    (make_image("qed"), "(qed)"),
    (make_partitions, "partition table"),
    (make_gpt_of_4k_sectors, "partition table"),
    (make_image("qcow2"), "(qcow)"),
    (make_image("vmdk"), "(vmdk)"),
    (make_image("vhdx"), "(vhdx)"),
])
def test_foreign_data_is_given_up_only_with_yes(lab, image, nbdkit, make, found):
    spare, added = image(8 * MIB, "spare"), image(8 * MIB, "added")
    make(spare)
    make(added)
    contents = spare.read_bytes()
    server = start_pool(lab, "[backend spare]\npath = spare")
    server.ctl("create", "a", "1M", "--backend", "hdd")
    assert free_bytes(server)["spare"] == 0
    for command in (["create", "b", "1M", "--backend", "spare"], ["move", "a", "--to", "spare"],
                    ["resize", "a", "2M", "--backend", "spare", "--yes"],
                    ["add-backend", "new", added],
                    ["add-backend", "new", nbdkit("file", added).uri]):
        assert found in server.ctl(*command, status=1).stderr
    assert spare.read_bytes() == contents
    server.ctl("add-backend", "new", added, "--yes")
    server.ctl("create", "b", "1M", "--backend", "spare", "--yes")
    assert free_bytes(server.restart()) == {
        "hdd": 15 * MIB - LABEL, "ssd": 16 * MIB, "spare": 7 * MIB - LABEL, "new": 8 * MIB}


def test_ntfs_is_found_however_far_in_its_mft_lies(lab, image, nbdkit):
    server, disk = start_pool(lab), image(8 * GIB)
    mft = 3 * GIB
    boot = struct.pack("<3s8sHB7xB18xQQQb3xb3xQ", b"\xeb\x52\x90", b"NTFS    ", 512, 8, 0xf8,
                       8 * GIB // 512 - 1, mft // 4096, 2, -10, 1, 4711)
    make_with(boot=(0, boot), mft=(mft, b"FILE"), volume=(mft + 3 * 1024, b"FILE"))(disk)
    assert "ntfs" in run("/sbin/blkid", "-p", disk).stdout
    for source in (disk, nbdkit("file", disk).uri):
        assert "(ntfs)" in server.ctl("add-backend", "new", source, status=1).stderr


def test_a_backend_formatted_before_its_first_use_is_not_free_space(lab, image):
    server, disk = start_pool(lab), image(8 * MIB)
    server.ctl("add-backend", "new", disk)
    server.stop()
    make_ext4(disk)
    assert "ext4" in server.start().ctl("create", "a", "1M", "--backend", "new", status=1).stderr


def test_the_servers_own_export_is_not_free_space(lab, free_port):
    port = free_port()
    server = start_pool(lab, "[container a]\nmap = hdd", "--listen", port)
    for uri in (server.uri("a"), server.uri(), f"nbd://127.0.0.1:{port}/a"):
        assert "this server" in server.ctl("add-backend", "loop", uri, "--yes", status=1).stderr


def test_relative_sources_start_at_the_folder_of_ancrctl(lab, nbdkit, image):
    server, backend = start_pool(lab), nbdkit("memory", "1M")
    server.ctl("add-backend", "file", image(MIB).name, cwd=lab.folder)
    server.ctl("add-backend", "far", "nbd+unix:///?socket=nbd.sock", cwd=backend.folder)
    assert free_bytes(server.restart()) == {
        "hdd": 16 * MIB, "ssd": 16 * MIB, "file": MIB, "far": MIB}


def test_a_deleted_containers_file_system_is_not_foreign(lab, folder):
    server = start_pool(lab)
    server.ctl("create", "a", "16M", "--backend", "hdd")
    server.connect("a").pwrite(MBR, 0)
    server.restart().ctl("delete", "a", "--yes")
    assert free_bytes(server.restart())["hdd"] == 16 * MIB
    server.stop()
    shutil.copy(folder / "hdd", folder / "other")
    (folder / "other").rename(folder / "hdd")
    assert free_bytes(server.start())["hdd"] == 0


def test_a_backend_given_whole_never_becomes_free_space(lab):
    server = start_pool(lab, "[container old]\nmap = hdd")
    server.ctl("resize", "old", "1M", "--yes")
    server.ctl("resize", "old", "2M")
    server.ctl("delete", "old", "--yes")
    for _ in range(2):
        assert (extents(server), free_bytes(server)["hdd"]) == ({}, 0)
        assert "given whole" in server.ctl("create", "a", "1M", "--backend", "hdd", status=1).stderr
        server.restart()


def test_nor_if_it_was_free_space_before(lab, folder):
    server, config = start_pool(lab), folder / "ancr0.conf"
    server.ctl("create", "a", "1M", "--backend", "hdd")
    server.ctl("delete", "a", "--yes")
    without = config.read_text()
    config.write_text(without + "[container whole]\nmap = hdd")
    server.restart().connect("whole").pwrite(MBR, 0)
    config.write_text(without)
    assert free_bytes(server.restart())["hdd"] == 0


def test_a_section_gives_options_to_a_container_made_live(lab, folder):
    server = start_pool(lab)
    server.ctl("create", "a", "1M", "--backend", "hdd")
    with (folder / "ancr0.conf").open("a") as config:
        config.write("[container a]\nmode = writeback")
    assert server.restart().container("a")["mode"] == "writeback"


def test_a_removed_backend_is_let_go_and_stays_removed(lab, ancrd, folder, image):
    server = start_pool(lab)
    server.ctl("remove-backend", "ssd")
    assert ancrd(folder / "ssd").connect().get_size() == 16 * MIB
    assert list(free_bytes(server.restart())) == ["hdd"]
    server.ctl("add-backend", "ssd", image(MIB))
    assert free_bytes(server.restart())["ssd"] == MIB


def test_a_missing_backend_can_be_removed_with_its_containers(lab, image):
    server, disk = start_pool(lab), image(4 * MIB)
    server.ctl("add-backend", "lost", disk)
    server.ctl("create", "a", "1M", "--backend", "hdd")
    server.ctl("resize", "a", "2M", "--backend", "lost")
    server.ctl("create", "b", "1M", "--backend", "hdd")
    server.stop()
    disk.unlink()
    assert server.start().backend("lost")["state"] == "missing"
    assert 'container "a"' in server.ctl("remove-backend", "lost", status=1).stderr
    assert 'container "a"' in server.ctl("remove-backend", "lost", "--force").stdout
    assert list(extents(server.restart())) == ["b"]
    assert free_bytes(server) == {"hdd": 15 * MIB - LABEL, "ssd": 16 * MIB}


def test_a_backend_that_dies_can_be_removed_with_its_dirty_data(lab, nbdkit):
    server, backend = start_pool(lab, "", "--mode", "writeback"), nbdkit("memory", "4M")
    server.ctl("add-backend", "far", backend.uri)
    server.ctl("create", "a", "1M", "--backend", "far")
    client = server.connect("a")
    client.pwrite(b"x" * 8192, 0)
    hang_up(server, "a", client)
    backend.kill()
    wait_until(lambda: server.backend("far")["state"] != "ok")
    server.ctl("remove-backend", "far", "--force")
    assert (extents(server), server.stats()["cache"]["dirty_blocks"]) == ({}, 0)


def swap_backends(folder):
    (folder / "hdd").rename(folder / "aside")
    (folder / "ssd").rename(folder / "hdd")
    (folder / "aside").rename(folder / "ssd")


def link_state_to_nothing(folder):
    (folder / "state/state.json").unlink()
    (folder / "state/state.json").symlink_to(folder / "unmounted/state.json")


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


@pytest.mark.parametrize("harm, status, cause", [
    (edit("state/state.json", "4194304", "4194305"), 1, "damaged"),
    (lambda folder: (folder / "state/state.json").write_text(""), 1, "damaged"),
    (lambda folder: (folder / "state/state.json").write_text('{"version": 1}'), 1, "damaged"),
    (link_state_to_nothing, 1, "cannot read"),
    (lambda folder: (folder / "hdd").unlink(), 2, "optional = yes"),
    (edit("state/state.json", '"version": 2', '"version": 5'), 1, "newer"),
    (edit("ancr0.conf", "[backend hdd]", "[backend disk]"), 2, "at odds"),
    (edit("ancr0.conf", "[backend ssd]", "[container b]\nmap = hdd\n[backend ssd]"), 2, "overlaps"),
    (lambda folder: run("truncate", "-s", "15M", folder / "hdd"), 1, "changed size"),
    (swap_backends, 1, "changed identity"),
])
def test_a_state_that_does_not_fit_stops_the_start(lab, folder, harm, status, cause):
    def files():
        paths = [*folder.glob("?[ds]d"), *folder.glob("state/*")]
        return {path: path.exists() and path.read_bytes() for path in paths}

    server = start_pool(lab)
    server.ctl("create", "a", "4M", "--backend", "hdd")
    server.stop()
    harm(folder)
    before = files()
    assert cause in refused_start(server, status)
    assert files() == before


def test_a_copied_backend_can_be_accepted_once_and_for_all(lab, folder):
    server = start_pool(lab)
    server.ctl("create", "a", "1M", "--backend", "hdd")
    server.connect("a").pwrite(b"data", 0)
    server.stop()
    shutil.copy(folder / "hdd", folder / "copy")
    (folder / "copy").rename(folder / "hdd")
    assert "--accept-backend hdd" in refused_start(server, 1)
    run(*server.command, "--accept-backend", "hdd", "--run", "true")
    assert server.start().connect("a").pread(4, 0) == b"data"


def test_swapped_backends_stop_the_start_even_if_ancrctl_never_touched_them(lab, folder):
    server = start_pool(lab, "[container a]\nmap = hdd")
    server.stop()
    swap_backends(folder)
    log = refused_start(server, 1)
    assert 'what backend "ssd" was' in log and "--accept-backend hdd,ssd" in log
    run(*server.command, "--accept-backend", "hdd", "--run", "true", status=1)
    run(*server.command, "--accept-backend", "hdd,ssd", "--run", "true")
    assert extents(server.start()) == {"a": [("hdd", 0, 16 * MIB)]}


def test_a_missing_backend_under_another_name_is_never_free_space(lab, folder, image):
    server, disk = start_pool(lab), image(4 * MIB)
    server.ctl("add-backend", "lost", disk)
    server.ctl("create", "a", "1M", "--backend", "lost")
    server.connect("a").pwrite(b"data", 0)
    server.stop()
    disk.rename(folder / "renamed")
    refused = server.start().ctl("add-backend", "new", folder / "renamed", "--yes", status=1)
    assert 'backend "lost"' in refused.stderr
    server.stop()
    (folder / "renamed").rename(folder / "ssd")
    assert 'what backend "lost" was' in refused_start(server, 1)
    edit("ancr0.conf", "[backend ssd]", "[backend lost]")(folder)
    assert server.start().connect("a").pread(4, 0) == b"data"


def test_a_name_with_a_comma_can_be_accepted(ancrd, image, folder):
    server = ancrd("--state-dir", folder / "state")
    server.ctl("add-backend", "a,b", image(MIB))
    server.stop()
    image(2 * MIB)
    server.command += ["--accept-backend", "a,b"]
    assert free_bytes(server.start()) == {"a,b": 2 * MIB}
