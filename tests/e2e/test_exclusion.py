"""Storage has one writer, under whatever name: not QEMU, a mount or another server as well."""

import contextlib
import fcntl
import os
import subprocess

import pytest
from harness import KIB, MIB, run, wait_until
from harness.loops import loops  # noqa: F401


def refusal(*arguments, status=1):
    message = run("ancrd", "--run", "true", *arguments, status=status).stderr
    assert "in use" in message or "same storage" in message
    return message


def serves(*arguments):
    run("ancrd", "--run", "true", *arguments)


def qemu_io(source, *options, status=0):
    command = "read 0 512" if "-r" in options else "write 0 512"
    return run("qemu-io", "-f", "raw", *options, "-c", command, source, status=status).stderr


@pytest.fixture
def qemu_nbd(folder):
    with contextlib.ExitStack() as undo:
        def start(source, *options, format="raw"):
            pidfile = folder / "qemu.pid"
            process = undo.enter_context(subprocess.Popen(
                ["qemu-nbd", "-f", format, "--persistent", "--socket", folder / "qemu.sock",
                 "--pid-file", pidfile, *options, source]))
            undo.callback(process.kill)
            wait_until(pidfile.exists, "qemu-nbd to start")
            run("nbdinfo", "--size", f"nbd+unix:///?socket={folder}/qemu.sock")
            return process

        yield start


@pytest.fixture
def names(request, image):
    """Two names for some of the same bytes."""
    disk = image(4 * MIB)
    if request.param == "file":
        return disk, disk
    made = request.getfixturevalue("loops")

    def partition():
        return made.partition(made.attach(disk), 1, MIB, MIB)

    def with_disk(part):
        return part, part.with_name(part.name.removesuffix("p1"))

    def over_deleted():
        pair = made.attach(disk), made.attach(disk)
        disk.unlink()
        return pair

    return {
        "device": lambda: 2 * (made.attach(disk),),
        "loop-file": lambda: (made.attach(disk), disk),
        "loop-loop": lambda: (made.attach(disk, size=2 * MIB), made.attach(disk, offset=MIB)),
        "stacked-file": lambda: (made.attach(made.attach(disk, offset=MIB), offset=MIB), disk),
        "stacked-loop": lambda: (made.attach(made.attach(disk, offset=MIB), offset=MIB),
                                 made.attach(disk, offset=3 * MIB)),
        "partition-disk": lambda: with_disk(partition()),
        "partition-file": lambda: (partition(), disk),
        "deleted": over_deleted,
    }[request.param]()


def with_names(*kinds):
    return pytest.mark.parametrize("names", kinds, indirect=True)


ALIASES = ["loop-file", "loop-loop", "stacked-file", "stacked-loop", "partition-disk",
           "partition-file", "deleted"]


@with_names("file", "device", "loop-file", "partition-disk")
def test_qemu_cannot_write_what_is_served(ancrd, names):
    for options in [], ["--read-only"]:
        server = ancrd(*options, f"disk={names[0]}")
        assert "lock" in qemu_io(names[1], status=1)
        qemu_io(names[1], "-r", "--force-share")
        server.stop()
    qemu_io(names[1])


@with_names("file", "device", "loop-file", "partition-disk")
@pytest.mark.parametrize("held", [0, 1])
def test_what_qemu_writes_is_refused(qemu_nbd, names, held):
    qemu = qemu_nbd(names[held])
    source = f"disk={names[1 - held]}"
    assert f"qemu-nbd (process {qemu.pid})" in refusal(*["--read-only"] * held, source)
    run("ancrd", "--check", source)


def test_readers_share_an_image_with_qemu_and_a_writer_does_not(ancrd, qemu_nbd, folder):
    disk = folder / "disk"
    run("qemu-img", "create", "-f", "qcow2", disk, "1M")
    writer = ancrd(disk)
    assert "lock" in run("qemu-img", "info", disk, status=1).stderr
    writer.stop()
    reader = ancrd("--read-only", disk)
    qemu_nbd(disk, "--read-only", format="qcow2")
    serves("--read-only", disk)
    reader.stop()
    assert "qemu-nbd" in refusal(disk)


@with_names("device", "loop-file")
def test_a_server_that_knows_only_flock_is_honoured(names):
    with names[1].open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert f"process {os.getpid()}" in refusal(f"disk={names[0]}")


@with_names("file", "loop-file")
def test_a_server_that_knows_only_flock_is_kept_out(ancrd, names):
    ancrd(f"disk={names[0]}")
    with names[1].open("rb") as file, pytest.raises(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@with_names("device", "partition-disk")
def test_udev_is_not_held_up(ancrd, names):
    ancrd(f"disk={names[0]}")
    with names[1].open("rb") as disk:
        fcntl.flock(disk, fcntl.LOCK_SH | fcntl.LOCK_NB)


@with_names("device", *ALIASES)
def test_a_second_server_is_refused_under_any_name(ancrd, names):
    first = ancrd(f"disk={names[0]}")
    assert f"ancrd (process {first.pid})" in refusal(f"disk={names[1]}")


@with_names("device", "loop-file", "partition-disk")
def test_servers_share_storage_only_for_reading(ancrd, names):
    ancrd("--read-only", f"disk={names[1]}")
    serves("--read-only", f"disk={names[0]}")
    refusal(f"disk={names[0]}")


@with_names(*ALIASES)
def test_one_server_takes_storage_once(ancrd, names):
    both = f"a={names[0]}", f"b={names[1]}"
    for options in ["--read-only"], []:
        assert "same storage" in refusal(*options, *both, status=2)
    assert "same storage" in run("ancrd", "--check", *both, status=2).stderr


def test_a_loop_device_over_a_backend_cannot_be_added(ancrd, image, loops):  # noqa: F811
    disk = image(MIB, seed=1)
    server = ancrd(disk)
    assert "already in use" in server.ctl("add-backend", "b", loops.attach(disk), status=1).stderr


@pytest.mark.parametrize("kind", ["loops", "partitions", "mixed"])
def test_parts_that_do_not_overlap_are_served(ancrd, image, loops, kind):  # noqa: F811
    disk = image(4 * MIB)
    whole = loops.attach(disk)
    parts = [loops.attach(disk, n * MIB, MIB) if kind == "loops" or (kind, n) == ("mixed", 2)
             else loops.partition(whole, n, n * MIB, MIB) for n in (1, 2, 3)]
    ancrd(f"a={parts[0]}", f"b={parts[1]}").connect("b").pwrite(b"two", 0)
    ancrd(f"c={parts[2]}")
    assert disk.read_bytes()[2 * MIB:].startswith(b"two")


def test_a_mounted_image_is_refused(image, loops):  # noqa: F811
    disk = image(4 * MIB)
    run("mkfs.ext4", "-q", disk)
    device = loops.attach(disk)
    place = loops.mount(device)
    for arguments in [disk], ["--read-only", disk], [device], [loops.attach(device)]:
        assert f"is mounted on {place}; unmount" in refusal(*arguments)
    run("ancrd", "--check", disk)
    assert "mounted" in run("ancrd", "--run", "true", "--read-only", device).stderr
    run("mount", "-o", "remount,ro", place)
    serves("--read-only", disk)
    refusal(disk)
    loops.unmount(place)
    serves(disk)


def test_a_mounted_partition_bars_only_its_own_bytes(image, loops):  # noqa: F811
    disk = image(8 * MIB)
    whole = loops.attach(disk)
    mounted, free = (loops.partition(whole, n, n * 2 * MIB, 2 * MIB) for n in (1, 2))
    run("mkfs.ext4", "-q", mounted)
    place = loops.mount(mounted)
    for source in disk, whole, loops.attach(disk, 4 * MIB - 4 * KIB):
        assert str(place) in refusal(source)
    serves(free)
    serves(loops.attach(disk, 4 * MIB))
