"""Starting and stopping: the command line, bad configurations, sockets, --check and --run."""

import errno
import grp
import os
import signal
import socket
import stat

import pytest
from harness import MIB, nbd_error, random_bytes, run, wait_until
from harness.lab import io_uring_features


def refused(folder, *arguments, status):
    return run("ancrd", "--unix", folder / "n.sock", "--control", folder / "c.sock", *arguments,
               status=status).stderr


def refused_config(folder, text, status=2):
    (folder / "bad.conf").write_text(text)
    return refused(folder, "--config", folder / "bad.conf", status=status)


def test_each_source_is_an_export_and_the_first_is_the_default(ancrd, image):
    server = ancrd(image(MIB, "one.img"), f"two={image(2 * MIB, 'other')}")
    sizes = [server.connect(name).get_size() for name in ("", "one.img", "two")]
    assert sizes == [MIB, MIB, 2 * MIB]


@pytest.mark.parametrize("arguments, cause", [
    ([], "nothing to serve"),
    (["--frobnicate", "disk"], "--frobnicate"),
    (["disk", "--cache"], "--cache needs a value"),
    (["--cache", "1K", "disk"], "smaller than one block"),
    (["--mode", "fast", "disk"], "choose from writethrough"),
    (["--socket-group", "no-such-group", "disk"], "no-such-group"),
    (["--tls-psk", "absent.psk", "disk"], "absent.psk"),
    (["cache=disk"], "reserved"),
    (["disk", "./disk"], "NAME=SOURCE"),
    (["absent"], "No such file"),
    (["folder=."], "directory"),
    (["empty"], "is empty"),
    (["--config", "absent.conf"], "absent.conf"),
])
def test_wrong_usage_gets_status_2_and_the_cause(folder, image, monkeypatch, arguments, cause):
    image(MIB)
    image(0, "empty")
    monkeypatch.chdir(folder)
    assert cause in refused(folder, *arguments, status=2)


@pytest.mark.parametrize("lines, cause", [
    ("[container a]\nmap = b:0:2M\n[container c]\nmap = b:1M:2M", ':6: container "c" overlaps'),
    ("[container a]\nmap = b\n[container c]\nmap = b:3M", ':6: container "c" overlaps'),
    ("[container a]\nmap = b:0:2M b:1M:2M", ":4: two extents"),
    ("[container a]\nmode = writeback", ':3: container "a" has no map'),
    ("[container a]\nmap = b\nmode = quick", ":5: mode"),
])
def test_a_wrong_configuration_touches_no_backend(folder, nbdkit, lines, cause):
    backend = nbdkit("memory", "4M")
    log = refused_config(folder, f"[backend b]\npath = {backend.uri}\n{lines}")
    assert f"bad.conf{cause}" in log
    assert backend.count("Connect") == 0


def test_an_extent_past_the_end_is_refused(folder, image):
    image(4 * MIB)
    log = refused_config(folder, "[backend b]\npath = disk\n[container a]\nmap = b:1M:4M")
    assert 'bad.conf:4: container "a": it ends 1 MiB past the end of backend "b"' in log


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_two_names_for_one_file_are_refused(folder, image, link):
    link(image(MIB), folder / "alias")
    log = refused_config(folder, "[backend a]\npath = disk\n[backend b]\npath = alias\n"
                                 "[container a]\nmap = a\n[container b]\nmap = b")
    assert "bad.conf:4" in log and 'same storage as backend "a"' in log


def test_two_names_for_one_export_are_refused(folder, nbdkit):
    uri = nbdkit("memory", "1M").uri
    result = run("ancrd", "--run", "true", f"a={uri}", f"b={uri}", status=None)
    # If the server is slow to answer `a`, then `b` may claim the export first.
    assert {2: "same storage", 1: "define the backend once"}[result.returncode] in result.stderr


def test_options_override_the_file(ancrd, image):
    image(MIB)
    server = ancrd("--cache", "2M", "--mode", "writearound", "-r", config="""
        [cache]
        size = 1M
        policy = lru
        [backend b]
        path = disk
        [container a]
        map = b
        mode = writeback""")
    cache = server.stats()["cache"]
    assert (cache["size_bytes"], cache["policy"]) == (2 * MIB, "lru")
    assert server.container()["mode"] == "writearound"
    assert server.connect().is_read_only()


def test_a_share_of_memory_is_at_most_that_of_the_machine(ancrd, image):
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
    server = ancrd("--cache", "2%", image(MIB))
    before = server.stats()["cache"]["size_bytes"]
    server.ctl("set", "cache.size=1%")
    assert MIB < before <= memory * 0.02
    assert server.stats()["cache"]["size_bytes"] == pytest.approx(before / 2, abs=4096)


def test_check_prints_the_map_even_while_it_is_served(ancrd, folder, image):
    image(8 * MIB)
    ancrd(config="[backend b]\npath = disk\n[container db]\nmap = b:6M b:0:1M")
    printed = run("ancrd", "--check", "--config", folder / "ancr0.conf",
                  "--state-dir", folder / "state").stdout
    assert " ".join(printed.split()).endswith("db 3 MiB writethrough b 6 MiB 2 MiB b 0 B 1 MiB")
    assert not (folder / "state").exists()


def test_the_server_starts_without_an_optional_backend(ancrd, image):
    image(4 * MIB)
    server = ancrd(config="""
        [backend here]
        path = disk
        [backend gone]
        path = absent
        optional = yes
        [container whole]
        map = here:0:1M
        [container half]
        map = here:1M:1M gone:0:1M
        [container unsized]
        map = here:2M:1M gone:1M""")
    assert server.backend("gone")["state"] == "missing"
    assert server.connect("whole").pread(4096, 0) == bytes(4096)
    with nbd_error(errno.EIO):
        server.connect("half").pread(4096, MIB)
    assert 'container "unsized" is not served' in server.log
    assert server.ctl_json("list")["unserved"] == ["unsized"]
    assert '"unsized" is not served' in server.ctl("list").stdout
    assert server.ctl_json("list")["backends"][0]["free_bytes"] == MIB


def test_an_idle_server_is_not_in_iowait_or_says_so(ancrd, image, engine):
    io_uring_enter, has_no_iowait, no_iowait = "426", 1 << 17, 1 << 7

    def waits_as_idle():
        with open(f"/proc/{server.pid}/syscall") as file:
            call = file.read().split()
        return call[0] == io_uring_enter and int(call[4], 16) & no_iowait

    server = ancrd(image(MIB))
    server.connect().pwrite(b"x" * 512, 0)
    cannot_help_it = engine == "io_uring" and not io_uring_features() & has_no_iowait
    assert ("iowait" in server.log) == cannot_help_it
    if engine == "io_uring" and not cannot_help_it:
        wait_until(waits_as_idle)


def test_sockets_are_private_and_go_at_the_end(ancrd, image):
    server = ancrd(image(MIB))
    assert [stat.S_IMODE(path.stat().st_mode) for path in (server.socket, server.control)] == [
        0o600, 0o600]
    assert server.pidfile.read_text() == f"{server.pid}\n"
    server.stop()
    assert [path.name for path in server.folder.iterdir()] == ["log"]


def test_a_pidfile_never_replaces_a_disk(folder, image):
    disk = image(MIB, seed=1)
    log = refused(folder, "--pidfile", disk, image(MIB, "other"), "--run", "true", status=2)
    assert "not a pidfile" in log
    assert disk.read_bytes() == random_bytes(MIB, 1)


@pytest.mark.parametrize("option", ["--unix", "--control", "--state-dir"])
def test_nor_does_a_socket_or_the_state(folder, image, option):
    disk = image(MIB, seed=1)
    assert str(disk) in refused(folder, option, disk, image(MIB, "other"), status=1)
    assert disk.read_bytes() == random_bytes(MIB, 1)


def test_a_group_gets_the_nbd_socket_only(ancrd, image):
    server = ancrd("--socket-group", grp.getgrgid(os.getgid()).gr_name, image(MIB))
    assert [stat.S_IMODE(path.stat().st_mode) for path in (server.socket, server.control)] == [
        0o660, 0o600]


def test_what_a_crash_leaves_does_not_stop_a_restart(ancrd, image, folder):
    server = ancrd("--state-dir", folder / "state", image(MIB))
    for _ in range(3):
        server.kill()
        assert server.start().connect().get_size() == MIB


@pytest.mark.parametrize("shared", ["--unix", "--control", "--state-dir", "backend"])
def test_a_second_server_is_refused_and_harms_nothing(ancrd, image, folder, shared):
    disk = image(MIB)
    server = ancrd("--state-dir", folder / "state", disk)
    paths = {"--unix": server.socket, "--control": server.control, "--state-dir": folder / "state"}
    arguments = [disk] if shared == "backend" else [shared, paths[shared], image(MIB, "other")]
    assert "in use" in refused(folder, "--pidfile", server.pidfile, *arguments, status=1)
    assert server.connect().get_size() == server.container()["size_bytes"] == MIB
    assert server.pidfile.read_text() == f"{server.pid}\n"
    assert not list(folder.glob("*.sock"))


def test_run_serves_its_command_and_takes_its_status(image):
    command = 'nbdinfo --size "$uri"; test -S "$ANCR_CONTROL" && echo "$unixsocket"; exit 7'
    size, path = run("ancrd", image(MIB), "--run", command, status=7).stdout.split()
    assert int(size) == MIB and not os.path.exists(os.path.dirname(path))
    run("ancrd", image(MIB), "--run", "kill -9 $$", status=128 + 9)


def test_run_keeps_off_the_sockets_of_the_file(folder, image):
    image(MIB)
    (folder / "a.conf").write_text("[server]\nunix = n.sock\n[backend b]\npath = disk")
    assert "n.sock" not in run("ancrd", "-c", folder / "a.conf", "--run", "echo $unixsocket").stdout


def test_a_signal_ends_the_command_of_run(ancrd, image, folder):
    server = ancrd(image(MIB), "--run", f"touch {folder}/running; exec sleep 100")
    wait_until((folder / "running").exists)
    server.stop(status=128 + signal.SIGTERM)


def test_systemd_is_told_of_readiness_and_stopping(ancrd, image, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(folder / "notify"))
        manager.settimeout(30)
        server = ancrd(image(MIB), env={**os.environ, "NOTIFY_SOCKET": str(folder / "notify")})
        assert manager.recv(100) == b"READY=1"
        server.stop()
        assert manager.recv(100) == b"STOPPING=1"
        assert manager.recv(100).startswith(b"EXTEND_TIMEOUT_USEC=")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_writes_everything_out_with_clients_connected(ancrd, nbdkit, image, number):
    disk, data = image(4 * MIB), random_bytes(MIB)
    backend = nbdkit("file", disk)
    server = ancrd("--mode", "writeback", f"a={backend.uri}",
                   preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    client = server.connect()
    client.pwrite(data, 5)
    server.process.send_signal(number)
    server.wait()
    assert disk.read_bytes()[5:5 + MIB] == data
    assert backend.requests("Write", "Flush")[-1][0] == "Flush"


@pytest.mark.parametrize("fault", ["hold", "kill"])
def test_a_silent_backend_does_not_hold_up_a_stop_for_ever(ancrd, nbdkit, fault):
    backend = nbdkit("memory", "1M")
    server = ancrd("--mode", "writeback", "--timeout", "500ms", f"a={backend.uri}")
    client = server.connect()
    getattr(backend, fault)()
    client.pwrite(b"x" * 4096, 0)
    server.stop(status=1)
    assert 'is lost: backend "a"' in server.log


def test_a_stop_that_loses_data_says_so_and_spares_the_rest(ancrd, nbdkit, image):
    backend, disk = nbdkit("memory", "1M"), image(MIB)
    server = ancrd("--mode", "writeback", f"bad={backend.uri}", disk)
    backend.fail("pwrite")
    for name in ("bad", "disk"):
        server.connect(name).pwrite(b"x" * 4096, 0)
    server.stop(status=1)
    assert 'container "bad": 4 KiB of dirty data could not be written' in server.log
    assert disk.read_bytes()[:4096] == b"x" * 4096
