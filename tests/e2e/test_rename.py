"""`rename`: all that is kept by name follows it."""

import json

from harness import MIB, nbd_error, random_bytes, run
from harness import write_log as log
from harness.clients import read_all
from harness.oracle import Oracle, assert_same
from harness.pool import CONFIG, extents, hang_up, refused_start, start_pool

DATA = random_bytes(MIB)
DB = "[container db]\nmap = ssd:0:1M\nmode = writearound\n"


def test_a_container_keeps_its_data_its_settings_and_the_empty_name(lab, folder):
    server = start_pool(lab, "", "--vhost-user", folder / "vhost")
    server.ctl("create", "a", "1M", "mode=writeback", "--backend", "hdd")
    server.ctl("create", "b", "1M", "--backend", "hdd")
    client = server.connect("a")
    client.pwrite(DATA, 0)
    assert "in use by 1 client" in server.ctl("rename", "a", "größe", status=1).stderr
    hang_up(server, "a", client)
    for status, cause, *names in [(1, "already exists", "a", "b"), (1, "no container", "c", "d"),
                                  (2, "slash", "a", "c/d"), (1, "vhost-user", "a", "x" * 200)]:
        assert cause in server.ctl("rename", *names, status=status).stderr
    assert (folder / "vhost/a").exists()

    server.ctl("rename", "a", "größe")
    for _ in range(2):
        assert sorted(path.name for path in (folder / "vhost").iterdir()) == ["b", "größe"]
        assert server.container("größe")["mode"] == "writeback"
        assert_same(read_all(server.connect("größe")), DATA)
        assert_same(read_all(server.connect()), DATA)
        with nbd_error():
            server.connect("a")
        server.restart()


def test_a_loss_is_reported_under_the_new_name(lab):
    server = start_pool(lab)
    server.ctl("create", "a", "1M", "mode=writeback", "after-crash=hold", "--backend", "hdd")
    client = server.connect("a")
    client.pwrite(DATA, 0)
    server.kill()
    server.start().ctl("rename", "a", "b")
    server.kill()
    with nbd_error():
        server.start().connect("b")
    server.ctl("clear-error", "b")
    server.connect("b")


def test_sections_follow_until_the_file_has_the_new_names(lab, folder):
    server, file = start_pool(lab, DB), folder / "ancr0.conf"
    server.ctl("rename", "db", "pg")
    server.ctl("rename", "pg", "sql")
    server.ctl("rename", "ssd", "fast", "--backend")
    assert "has a section" in server.ctl("rename", "hdd", "ssd", "--backend", status=1).stderr
    server.ctl("create", "db", "1M", "--backend", "fast")
    expected = extents(server)
    assert expected == {"sql": [("fast", 0, MIB)], "db": [("fast", MIB, MIB)]}

    def check():
        assert extents(server.restart()) == expected
        assert [server.container(name)["mode"] for name in expected] == ["writearound",
                                                                         "writethrough"]
        server.stop()

    check()
    file.write_text(CONFIG + DB + "[container sql]\nmode = writeback\n")
    assert '"db" was renamed to "sql"' in refused_start(server, 2)
    file.write_text((CONFIG + DB).replace("db", "sql").replace("ssd", "fast")
                    .replace("path = fast", "path = ssd"))
    check()
    assert json.loads((folder / "state/state.json").read_text())["version"] == 2


def test_a_renamed_container_of_the_configuration_stays_deleted(lab):
    server = start_pool(lab, DB)
    server.ctl("rename", "db", "old")
    server.ctl("delete", "old", "--yes")
    assert extents(server.restart()) == {}


def test_a_logged_backend_is_renamed_under_load_and_survives_a_crash(lab):
    server = log.start(lab)
    with Oracle(server, log.OLD, "disk").meanwhile() as oracle:
        for old, new in [("disk", "a"), ("ssd", "fast"), ("a", "disk"), ("disk", "b")]:
            server.ctl("rename", old, new, "--backend")
    expected = log.commit(oracle.clients[0], oracle.expected, [0, 65536])
    assert log.is_logged(lab.folder, expected)
    server.kill()
    log.assert_holds(server.start(), expected)
    assert extents(server) == {"disk": [("b", 0, MIB)]}
    run(*server.command, "--check")


def test_a_backend_keeps_its_name_while_the_log_cannot_write_to_it(lab):
    disk = log.StalledDisk(lab)
    server = log.start(lab, log.backend("disk", disk.uri, "tier-mode = write\ntimeout = 1s"),
                       log.tier())
    expected = log.commit_some(server)
    assert "log still holds" in server.ctl("rename", "disk", "a", "--backend", status=1).stderr
    server.kill()
    disk.release()
    log.assert_holds(server.start(), expected)


def test_a_section_does_not_follow_to_a_name_that_counts_as_deleted(lab):
    server = start_pool(lab, DB + "[container other]\nmap = hdd:0:1M\n")
    server.ctl("rename", "other", "x")
    server.ctl("delete", "x", "--yes")
    server.ctl("create", "x", "1M", "--backend", "hdd")
    server.ctl("rename", "x", "y")
    assert "reload" in server.ctl("rename", "db", "x", status=1).stderr
    server.ctl("reload")
    server.ctl("rename", "db", "x")
    assert extents(server.restart()).keys() == {"x", "y"}
