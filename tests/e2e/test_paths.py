"""No program overwrites or removes what is not its own."""

import fcntl
import gzip
import os
import socket
import stat
import subprocess
import time

import pytest
from harness import BUILD, MIB, random_bytes, run, wait_until

SIMULATE = ["ancr-sim", "run", "--workload", "zipf", "--requests", "1000", "--blocks", "64"]
TRACE = "op,container,offset,length,time\nR,0,0,4096,0\n"


def private_sockets(folder):
    return ["--unix", folder / "n.sock", "--control", folder / "c.sock"]


def serve_briefly(folder, image, *arguments, status):
    return run("ancrd", image(MIB, "other"), *arguments, "--run", "true", status=status)


@pytest.fixture
def server(ancrd, image, folder):
    return ancrd("--state-dir", folder / "state", image(MIB, seed=1))


@pytest.fixture
def writers(server, folder, image):
    """Each way to name an output: a function of the path, which returns how the program ended."""
    (folder / "input.csv").write_text(TRACE)
    replay = ["--trace", folder / "input.csv", "--blocks", 64]
    control = ["ancrctl", "--control", server.control]
    commands = {
        "advise": [*control, "advise", "--plot"],
        "trace": [*control, "trace", "--duration", "1ms", "-o"],
        "sim run": ["ancr-sim", "run", *replay, "--plot"],
        "sim advise": ["ancr-sim", "advise", *replay, "--plot"],
        "sim paper": ["ancr-sim", "paper", "on-off", "--quick", "--plot"],
        "pidfile": ["ancrd", image(MIB, "other"), "--run", "true", "--pidfile"],
    }
    return {name: lambda path, command=command: run(*command, path, status=None)
            for name, command in commands.items()}


@pytest.mark.parametrize("writer", ["advise", "trace", "sim run", "sim advise", "sim paper",
                                    "pidfile"])
def test_another_kind_of_file_is_refused_before_any_work(writers, server, folder, image, writer):
    server.ctl("add-backend", "spare", image(4 * MIB, "spare"))
    (folder / "note").write_text("12 monkeys\n")
    (folder / "link.svg").symlink_to(image(MIB, "idle"))
    (folder / "backup.gz").write_bytes(gzip.compress(random_bytes(1000)))
    run("zstd", "-q", folder / "idle", "-o", folder / "backup.zst")
    names = ["disk", "idle", "link.svg", "note", "backup.gz", "backup.zst", "state/state.json"]
    for path in [folder / name for name in names + ["input.csv"] * (writer != "trace")]:
        before = path.read_bytes()
        result = writers[writer](path)
        assert path.read_bytes() == before, path
        assert (result.returncode, result.stdout) == (2, "")
        assert str(path) in result.stderr and "choose another path" in result.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make device nodes")
@pytest.mark.parametrize("writer", ["trace", "sim run", "pidfile"])
def test_a_block_device_is_refused_unopened(writers, folder, writer):
    os.mknod(folder / "node", stat.S_IFBLK | 0o600, os.makedev(0, 0))
    result = writers[writer](folder / "node")
    assert result.returncode == 2 and "is a device" in result.stderr


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
@pytest.mark.parametrize("writer", ["trace", "sim run", "pidfile"])
def test_a_locked_file_is_refused_though_empty(writers, folder, writer, lock):
    with (folder / "held").open("w+") as held:
        lock(held, fcntl.LOCK_SH)
        result = writers[writer](folder / "held")
    assert result.returncode == 1 and "in use" in result.stderr
    assert (folder / "held").read_bytes() == b""


@pytest.mark.parametrize("writer, name", [("sim run", "a.svg"), ("trace", "t.csv"),
                                          ("trace", "t.csv.gz"), ("trace", "t.csv.zst")])
def test_earlier_output_is_replaced(writers, folder, writer, name):
    path = folder / name
    path.touch()
    assert writers[writer](path).returncode == 0
    first = path.read_bytes()
    path.write_bytes(first + b"more")
    assert writers[writer](path).returncode == 0
    assert path.read_bytes() == first


def test_a_long_compressed_trace_is_known_for_one(writers, folder):
    (folder / "t").write_text(TRACE + random_bytes(MIB).hex())
    run("zstd", "-q", folder / "t")
    run("gzip", folder / "t")
    assert [writers["trace"](folder / name).returncode for name in ("t.zst", "t.gz")] == [0, 0]


@pytest.mark.parametrize("writer", ["trace", "sim run", "pidfile"])
def test_pipes_and_dev_null_take_output(writers, folder, writer):
    assert writers[writer]("/dev/null").returncode == 0
    assert writers[writer]("/dev/stdout").returncode == 0
    os.mkfifo(folder / "fifo")
    with subprocess.Popen(["cat", folder / "fifo"], stdout=subprocess.PIPE) as reader:
        assert writers[writer](folder / "fifo").returncode == 0
        assert reader.stdout.read()
    assert (folder / "fifo").is_fifo()


@pytest.mark.parametrize("closing", [">&- 2>&-", "<&- >&- 2>&-", "2>&-", "<&- 2>&-"])
def test_the_log_stays_out_of_an_image_without_standard_descriptors(folder, image, closing):
    disk, pidfile = image(MIB + 100, seed=1), folder / "pid"
    with subprocess.Popen(["sh", "-c", f'exec "$@" {closing}', "sh", BUILD / "ancrd", disk,
                           *private_sockets(folder), "--pidfile", pidfile]) as process:
        try:
            wait_until(pidfile.exists)
            run("ancrctl", "--control", folder / "c.sock", "stats")
        finally:
            process.terminate()
    assert process.returncode == 0
    assert disk.read_bytes() == random_bytes(MIB + 100, 1)


def test_messages_stay_out_of_a_trace_without_standard_descriptors(server, folder):
    run("sh", "-c", '"$@" <&- 2>&-', "sh", BUILD / "ancrctl", "--control", server.control, "trace",
        "--duration", "1ms", "-o", folder / "t.csv")
    assert (folder / "t.csv").read_text() == TRACE.splitlines(keepends=True)[0]


def test_output_to_a_closed_descriptor_is_a_failure(server):
    for command in SIMULATE, ["ancrctl", "--control", server.control, "stats"]:
        result = run("sh", "-c", '"$@" >&-', "sh", BUILD / command[0], *command[1:], status=1)
        assert "cannot write the output" in result.stderr


def test_a_living_process_keeps_its_pidfile(server, nbdkit, folder, image):
    for owner in server, nbdkit("null", "1M"):
        result = serve_briefly(folder, image, "--pidfile", owner.pidfile, status=1)
        assert "in use" in result.stderr
        assert owner.pidfile.read_text() == f"{owner.pid}\n"
    run("ancrd", "--check", "--pidfile", server.pidfile, folder / "disk")


def test_a_stale_pidfile_is_replaced(server, folder, image):
    server.kill()
    serve_briefly(folder, image, "--pidfile", server.pidfile, status=0)
    assert not server.pidfile.exists()

    server.pidfile.write_text(f"{os.getpid()}\n")
    before_this_process = time.time() - 30 * 86400
    os.utime(server.pidfile, (before_this_process, before_this_process))
    serve_briefly(folder, image, "--pidfile", server.pidfile, status=0)


def test_a_stop_leaves_what_has_taken_its_paths(server):
    paths = server.socket, server.control, server.pidfile
    for path in paths:
        path.unlink()
        path.write_text("precious")
    server.stop()
    assert [path.read_text() for path in paths] == ["precious"] * 3


def test_a_stop_leaves_a_pidfile_that_was_written_over(server):
    server.pidfile.write_text("1\n")
    server.stop()
    assert server.pidfile.exists()


def test_a_socket_that_has_yet_to_listen_is_not_stale(folder, image):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(folder / "s"))
        assert "in use" in serve_briefly(folder, image, "--unix", folder / "s", status=1).stderr
        assert (folder / "s").is_socket()
