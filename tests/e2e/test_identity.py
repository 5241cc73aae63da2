"""What tells local storage apart, and makes it known again after a restart or an upgrade."""

import json
import os
import shutil
import zlib

import pytest
from harness import MIB, run
from harness.loops import loops  # noqa: F401


def birth_identity(file):
    """What version 1 of the state file calls a file."""
    inode, born = run("stat", "--format", "%i %.9W", file, env={"LC_ALL": "C"}).stdout.split()
    if not float(born):
        pytest.skip("this file system keeps no birth times")
    return f"inode {inode} born {born}"


@pytest.fixture
def file_system(image, loops):  # noqa: F811
    """Makes and mounts one. Returns its folder, and its image if it has one."""
    def make(kind, name):
        if kind == "tmpfs":
            return loops.mount("tmpfs", "-t", kind, name=name), None
        if not shutil.which(f"mkfs.{kind}"):
            pytest.skip(f"needs mkfs.{kind}")
        disk = image(300 * MIB, f"{name}.img")
        run(f"mkfs.{kind}", "-q", *["-l", "size=64m"] * (kind == "xfs"), disk)
        return loops.mount(loops.attach(disk), name=name), disk

    return make


def twins(*places):
    """Files born in one tick of the clock; as a rule they have the same inode number too."""
    for number in range(200):
        files = [place / f"disk{number}" for place in places]
        for file in files:
            os.mknod(file)
        if len({birth_identity(file).split(" born ")[1] for file in files}) == 1:
            for file in files:
                os.truncate(file, 4 * MIB)
            return files
    pytest.skip("birth times are too fine here to be the same")


def pool_with_container(ancrd, folder, source):
    server = ancrd("--state-dir", folder / "state")
    server.ctl("add-backend", "pool", source)
    server.ctl("create", "db", "1M")
    server.connect("db").pwrite(b"kept", 0)
    server.stop()


def restart(folder, status=0):
    return run("ancrd", "--state-dir", folder / "state", "--run", "true", status=status).stderr


def point(link, target):
    link.unlink(missing_ok=True)
    link.symlink_to(target)
    return link


@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs", "tmpfs"])
def test_files_of_two_fresh_file_systems_differ(ancrd, folder, file_system, loops,  # noqa: F811
                                                kind):
    (place, disk), (other_place, _) = file_system(kind, "a"), file_system(kind, "b")
    file, other = twins(place, other_place)
    run("ancrd", "--run", "true", f"a={file}", f"b={other}")

    pool_with_container(ancrd, folder, point(folder / "link", file))
    point(folder / "link", other)
    assert "has changed identity" in restart(folder, status=1)

    point(folder / "link", file)
    if disk:
        device = file.stat().st_dev
        loops.unmount(place)
        loops.mount(loops.attach(disk), name=place.name)
        assert kind == "btrfs" or file.stat().st_dev != device
    assert "without backend" not in restart(folder)


def test_a_loop_device_is_known_by_its_file_and_not_by_the_path(ancrd, image, folder,
                                                                loops):  # noqa: F811
    disk = image(8 * MIB)
    pool_with_container(ancrd, folder, point(folder / "link", loops.attach(disk, 0, 4 * MIB)))
    moved = disk.rename(folder / "moved")
    for wrong in loops.attach(image(4 * MIB)), loops.attach(moved, 4 * MIB):
        point(folder / "link", wrong)
        assert "has changed identity" in restart(folder, status=1)
    point(folder / "link", loops.attach(loops.attach(moved), 0, 4 * MIB))
    restart(folder)


@pytest.mark.parametrize("kind", ["file", "loop", "partition"])
def test_an_identity_of_version_1_stays_valid(request, ancrd, image, folder, kind):
    source = disk = image(4 * MIB, seed=1)
    identity, start = birth_identity(disk), 0
    if kind != "file":
        made = request.getfixturevalue("loops")
        source, identity, start = made.attach(disk, MIB), f"disk {disk} at {MIB}+0", MIB
    if kind == "partition":
        source = made.partition(source, 1, MIB, 2 * MIB)
        identity, start = f"disk {disk} at {MIB}+2048", 2 * MIB
    layout = {
        "backends": [{"name": "pool", "source": str(source), "size_bytes": 4 * MIB - start,
                      "identity": identity, "pooled": True}],
        "containers": [{"name": "db", "moving_to": [], "move_bytes_per_s": 0,
                        "map": [{"backend": "pool", "offset_bytes": 0, "length_bytes": MIB}]}],
        "removed_backends": [], "deleted_containers": []}
    checksum = zlib.crc32(json.dumps(layout, sort_keys=True, separators=(",", ":")).encode())
    state = folder / "state" / "state.json"
    state.parent.mkdir()
    state.write_text(json.dumps(
        {"format": "ancr-state", "version": 1, "crc32": checksum, "layout": layout}))

    for _ in range(2):
        server = ancrd("--state-dir", state.parent)
        assert server.connect("db").pread(512, 0) == disk.read_bytes()[start:start + 512]
        server.stop()
    assert json.loads(state.read_text())["layout"]["backends"][0]["identity"] != identity
