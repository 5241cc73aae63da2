"""The tier overwrites nobody's data without consent, whether it is configured or added."""

import os
import struct

import pytest
from harness import KIB, MIB, random_bytes, run
from harness.oracle import assert_same
from harness.pool import free_bytes, refused_start
from harness.tier import await_tier, overwrite

ACCEPT = ("--accept-backend", "ssd")


@pytest.fixture
def ssd(image):
    return image(48 * MIB, "ssd")


@pytest.fixture
def server(ancrd, ssd):
    """Makes a server that is not started yet. Without extents it has no tier."""
    def make(extents, *arguments, state="state"):
        config = f"[server]\nstate-dir = {state}\n[backend ssd]\npath = ssd\n"
        return ancrd(*arguments, config=config + (f"[tier]\nmap = {extents}\n" if extents else ""),
                     start=False)
    return make


def run_once(server):
    await_tier(server.start()).stop()


def mkfs(path):
    run("/sbin/mkfs.ext4", "-qF", "-E", "nodiscard", path)


def partition(path):
    """As fdisk does, this leaves the first 440 bytes."""
    overwrite(path, 440, struct.pack("<I2x4xB3xII48x", 7, 0x83, 2048, 32768) + b"\x55\xaa")
    run("/sbin/mkfs.ext4", "-qF", "-E", f"nodiscard,offset={MIB}", path, "16M")


def refusal(server, ssd):
    before = ssd.read_bytes()
    message = refused_start(server, 2)
    assert run(*server.command, "--check", status=2).stderr == message
    assert_same(ssd.read_bytes(), before)
    return message


def add_tier(server, size, *arguments, status=0):
    return server.ctl("add-tier", size, "--backend", "ssd", *arguments, status=status).stderr


def test_a_former_tier_does_not_give_up_the_container_behind_it(server, ancrd, image, ssd):
    owner = await_tier(server("ssd:0:8M").start())
    owner.ctl("create", "vm", "16M", "--backend", "ssd")
    owner.connect("vm").pwrite(random_bytes(MIB), 0)
    owner.stop()
    assert "beyond" in refusal(ancrd("--tier", ssd, image(MIB), start=False), ssd)
    for extents in ("ssd:4M", "ssd:8M", "ssd:0:4M ssd:8M"):
        assert "beyond" in refusal(server(extents, state="other"), ssd)
    run_once(server("ssd:0:8M", state="other"))


def test_add_tier_takes_only_what_a_former_tier_had(server):
    run_once(server("ssd:0:8M"))
    other = server(None, state="other").start()
    assert "--yes" in add_tier(other, "16M", status=1)
    add_tier(other, "4M")
    assert free_bytes(await_tier(other.restart()))["ssd"] == 0


@pytest.mark.parametrize("state", ["state", "other"])
def test_a_tier_grows_over_blank_space_but_not_over_data(server, ssd, state):
    run_once(server("ssd:0:8M"))
    overwrite(ssd, 16 * MIB, b"data")
    run_once(server("ssd:0:16M", state=state))
    assert "beyond" in refusal(server("ssd", state=state), ssd)
    run_once(server("ssd", *ACCEPT, state=state))


def test_a_tier_grows_over_a_deleted_container(server, ssd):
    owner = await_tier(server("ssd:0:8M").start())
    owner.ctl("create", "vm", "16M", "--backend", "ssd")
    owner.ctl("delete", "vm", "--yes")
    owner.stop()
    overwrite(ssd, 8 * MIB, b"QFI\xfb")
    run_once(server("ssd"))


def test_a_former_tier_that_was_partitioned_is_refused(server, ssd):
    run_once(server("ssd"))
    partition(ssd)
    for state in ("state", "other"):
        assert "partition table" in refusal(server("ssd", state=state), ssd)
    assert "partition table" in add_tier(server(None).start(), "8M", status=1)


def test_a_damaged_superblock_passes_only_for_a_known_tier(server, ssd):
    run_once(server("ssd"))
    overwrite(ssd, 32, b"junk")
    assert "damaged" in refusal(server("ssd", state="other"), ssd)
    run_once(server("ssd"))


def test_a_known_tier_at_an_offset_notices_each_new_file_system(server, ssd):
    run_once(server("ssd:16M:32M"))
    for _ in range(2):
        mkfs(ssd)
        assert "ext4" in refusal(server("ssd:16M:32M"), ssd)
        run_once(server("ssd:16M:32M", *ACCEPT))
        run_once(server("ssd:16M:32M"))


def test_a_known_tier_at_an_offset_notices_another_servers_label(server, ssd):
    run_once(server("ssd:16M:32M"))
    other = server(None, state="other").start()
    other.ctl("create", "vm", "32M", "--backend", "ssd")
    other.stop()
    assert "state directory" in refused_start(server("ssd:16M:32M"), 2)


def test_a_restored_state_never_puts_its_tier_over_a_later_container(ancrd, image, ssd):
    server = ancrd(config="[server]\nstate-dir = state\n")
    state = ssd.parent / "state/state.json"
    server.ctl("add-backend", "ssd", ssd)
    add_tier(server, "48M")
    await_tier(server).stop()
    backup = state.read_bytes()
    server.start().ctl("remove-tier")
    server.ctl("create", "db", "32M", "--backend", "ssd")
    server.stop()
    before = ssd.read_bytes()
    state.write_bytes(backup)
    server.start().ctl("add-backend", "hdd", image(16 * MIB, "hdd"))
    for name in "abc":  # The state's serial passes the label's.
        server.ctl("create", name, "1M", "--backend", "hdd")
    assert server.restart().stats()["tier"]["state"] == "failed"
    server.stop()
    assert_same(ssd.read_bytes(), before)


@pytest.mark.parametrize("later", [("create", "db", "32M"), ("add-tier", "32M", "--log", "8M")])
def test_a_restored_state_heeds_the_label_in_a_later_extent(ancrd, image, ssd, later):
    image(8 * MIB, "first")
    config = ("[server]\nstate-dir = state\n[backend first]\npath = first\n"
              "[backend ssd]\npath = ssd\n[tier]\nmap = first ssd\n")
    server = ancrd(config=config)
    state = ssd.parent / "state/state.json"
    await_tier(server).stop()
    backup = state.read_bytes()
    server.start().ctl("remove-tier")
    server.ctl(*later, "--backend", "ssd")
    server.stop()
    state.write_bytes(backup)
    assert "of the state directory" in refusal(server, ssd)
    run_once(ancrd(*ACCEPT, config=config, start=False))
    run_once(server)


def test_consent_for_a_later_label_beside_the_tier_gives_up_no_signature(server, ssd):
    owner, state = await_tier(server("ssd:32M:16M").start()), ssd.parent / "state/state.json"
    owner.ctl("create", "a", "8M", "--backend", "ssd")
    backup = state.read_bytes()
    owner.ctl("create", "b", "8M", "--backend", "ssd")
    owner.stop()
    state.write_bytes(backup)
    run_once(server("ssd:32M:16M", *ACCEPT))
    assert "given_up" not in state.read_text()


def with_tier(extents):
    backends = "".join(f"[backend {name}]\npath = {name}\n" for name in ("first", "other", "ssd"))
    tier = f"[tier]\nmap = {extents}\n" if extents else ""
    return f"[server]\nstate-dir = state\n{backends}{tier}"


@pytest.mark.parametrize("extents", ["first other ssd", "first ssd", "ssd:4M:16M", ""])
def test_consent_for_one_backend_does_not_give_up_the_label_of_another(ancrd, image, ssd, extents):
    image(8 * MIB, "first"), image(16 * MIB, "other")
    config, state = with_tier(extents), ssd.parent / "state/state.json"
    server = ancrd(config=config)
    server.stop()
    backup = state.read_bytes()
    server.start()
    if extents:
        await_tier(server).ctl("remove-tier")
    server.ctl("create", "db", "32M", "--backend", "ssd")
    server.ctl("create", "vm", "8M", "--backend", "other")
    server.stop()
    state.write_bytes(backup)
    before = ssd.read_bytes()
    refused = run(*server.command, "--accept-backend", "other", "--run", "true",
                  status=2 if "first" in extents else 1)
    assert "--accept-backend ssd" in refused.stderr
    assert_same(ssd.read_bytes(), before)
    run(*server.command, "--accept-backend", "other,ssd", "--run", "true")
    run(*server.command, "--run", "true")


def test_consent_lasts_for_a_label_in_an_extent_that_is_new_to_the_state(ancrd, image, ssd):
    image(8 * MIB, "first"), image(16 * MIB, "other")
    server, state = ancrd(config=with_tier("")), ssd.parent / "state/state.json"
    server.stop()
    backup = state.read_bytes()
    server.start().ctl("create", "db", "32M", "--backend", "ssd")
    server.stop()
    state.write_bytes(backup)
    server = ancrd(config=with_tier("first ssd"), start=False)
    assert "of the state directory" in refusal(server, ssd)
    run(*server.command, *ACCEPT, "--run", "true")
    run_once(server)


@pytest.mark.parametrize("added", [False, True])
def test_a_signature_that_outlasts_the_superblock_is_given_up_once(server, ssd, added):
    os.truncate(ssd, MIB)
    overwrite(ssd, 32 * KIB + 1, b"BEA01")
    if added:
        first = server(None).start()
        add_tier(first, "1M", "--yes")
        await_tier(first).stop()
    else:
        run_once(server("ssd", *ACCEPT))
    assert b"BEA01" in ssd.read_bytes()
    run_once(server(None if added else "ssd"))


def test_a_cold_start_wipes_a_signature_behind_the_superblock(server, ssd):
    overwrite(ssd, 32 * KIB + 1, b"BEA01")
    run_once(server("ssd", *ACCEPT))
    assert b"BEA01" not in ssd.read_bytes()


def test_an_earlier_label_in_a_later_extent_does_not_cost_the_tier(server):
    owner = server(None).start()
    for name in "ab":
        owner.ctl("create", name, "8M", "--backend", "ssd")
    add_tier(owner, "32M")
    owner.ctl("remove-tier")
    owner.ctl("delete", "a", "--yes")
    add_tier(owner, "40M", "--log", "8M")
    assert await_tier(owner.restart()).stats()["tier"]["state"] == "ok"


@pytest.mark.parametrize("added", [None, "8M", "48M"])
def test_a_file_system_that_was_given_up_and_then_restored_is_left_alone(server, ssd, added):
    mkfs(ssd)
    backup = ssd.read_bytes()
    owner = server(None) if added else server("ssd", *ACCEPT)
    owner.start()
    if added:
        add_tier(owner, added, "--yes")
    await_tier(owner).stop()
    overwrite(ssd, 0, backup)
    if added:
        await_tier(owner.start(), "failed").stop()
    else:
        assert "ext4" in refusal(server("ssd"), ssd)
    assert_same(ssd.read_bytes(), backup)


def test_a_new_ntfs_is_not_taken_for_the_one_that_was_given_up(server, ssd):
    def format_with_serial(serial):
        overwrite(ssd, 3, b"NTFS    ")
        overwrite(ssd, 72, struct.pack("<Q", serial))

    format_with_serial(1)
    run_once(server("ssd:16M:32M", *ACCEPT))
    run_once(server("ssd:16M:32M"))
    format_with_serial(2)
    assert "ntfs" in refusal(server("ssd:16M:32M"), ssd)


@pytest.mark.parametrize("size", ["8M", "48M"])
@pytest.mark.parametrize("reformat", [mkfs, partition])
def test_removing_the_tier_does_not_free_a_new_file_system(server, ssd, size, reformat):
    owner = server(None).start()
    add_tier(owner, size)
    await_tier(owner).stop()
    reformat(ssd)
    before = ssd.read_bytes()
    await_tier(owner.start(), "failed").ctl("remove-tier")
    for _ in range(2):
        assert "--yes" in add_tier(owner, "8M", status=1)
        assert "--yes" in owner.ctl("create", "vm", "8M", "--backend", "ssd", status=1).stderr
        owner.restart()
    assert_same(ssd.read_bytes(), before)
