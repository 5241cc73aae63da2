"""A loop device has the holes of the file below it."""

import nbd
import pytest
from harness import KIB, MIB
from harness.loops import loops  # noqa: F401

PIECE = 64 * KIB


@pytest.mark.parametrize("shape", ["plain", "partition", "nested"])
def test_block_status_comes_from_the_file(ancrd, image, loops, shape):  # noqa: F811
    device = loops.attach(image(8 * MIB), offset=MIB)
    if shape == "partition":
        device = loops.partition(device, 1, 2 * MIB, 4 * MIB)
    elif shape == "nested":
        device = loops.attach(device, offset=2 * MIB)
    server = ancrd(f"disk={device}")
    client = nbd.NBD()
    client.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
    client.connect_unix(str(server.socket))
    client.pwrite(b"x" * PIECE, PIECE)
    runs = []
    client.block_status(3 * PIECE, 0, lambda context, offset, found, error: runs.extend(found))
    hole = nbd.STATE_HOLE | nbd.STATE_ZERO
    assert runs == [PIECE, hole, PIECE, 0, PIECE, hole]
