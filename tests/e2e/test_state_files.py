"""Whatever lies in the state directory takes no more memory than the cache's size calls for."""

import os
import struct
import zlib

import pytest
from harness import BUILD, MIB, SANITIZED, run, wait_until

HUGE_BYTES = 768 * MIB


@pytest.fixture
def state(folder):
    (folder / "state").mkdir()
    return folder / "state"


def fill(path, head):
    with path.open("wb") as file:
        file.write(head)
        file.truncate(HUGE_BYTES)


def warm_heading(*names):
    return (struct.pack("<8sIII", b"ancrwarm", 1, 4096, len(names))
            + b"".join(name.ljust(256, b"\0") for name in names))


@pytest.mark.parametrize("head", [b"", b"ancrwarm\1\0\0\0\0\x10\0\0\xff\xff\x2f\0"])
def test_a_huge_damaged_warm_list_is_not_read(ancrd, image, state, head):
    fill(state / "warm", head)
    server = ancrd("--cache", "4M", "--state-dir", state, image(MIB))
    wait_until(lambda: "the list is damaged" in server.log)
    with open(f"/proc/{server.pid}/io") as counts:
        assert int(counts.readline().removeprefix("rchar:")) < HUGE_BYTES / 10


@pytest.mark.parametrize("head", [b"", b'{"format": "' + b"x" * MIB], ids=["zeroes", "a word"])
def test_a_huge_damaged_state_file_is_not_read(image, state, head):
    fill(state / "state.json", head)
    limit = [] if SANITIZED else ["prlimit", f"--data={HUGE_BYTES // 4}"]
    refusal = run(*limit, BUILD / "ancrd", "--check", "--cache", "4M", "--state-dir", state,
                  image(MIB), status=1)
    assert "the state file is damaged" in refusal.stderr


@pytest.mark.parametrize("name", ["state.json", "dirty-flags"])
def test_a_pipe_in_place_of_a_state_file_is_refused(ancrd, image, state, name):
    os.mkfifo(state / name)
    server = ancrd("--state-dir", state, image(MIB), start=False)
    assert "not a regular file" in run(*server.command, status=1).stderr


def test_a_pipe_in_place_of_the_warm_list_means_a_cold_start(ancrd, image, state):
    os.mkfifo(state / "warm")
    server = ancrd("--state-dir", state, image(MIB))
    wait_until(lambda: "not a regular file" in server.log)


def test_of_a_long_warm_list_only_the_best_blocks_take_memory(ancrd, image, state):
    server = ancrd("--cache", "4M", "--state-dir", state, image(16 * MIB))
    small_bytes = server.memory_bytes("VmHWM")
    server.stop()

    def entries(blocks, value):
        return b"".join(struct.pack("<Qf", block, value) for block in blocks)

    others = entries(range(1024, 4096), 1) * 700
    text = warm_heading(b"disk") + entries(range(512), 2) + others + entries(range(512, 1024), 3)
    (state / "warm").write_bytes(text + struct.pack("<I", zlib.crc32(text)))
    server.start()
    wait_until(lambda: "warmed the cache with 4" in server.log)
    assert SANITIZED or server.memory_bytes("VmHWM") < small_bytes + len(text)
    server.connect().pread(4 * MIB, 0)
    assert server.container()["read_misses"] == 0
