"""Settings stored with an image or a pool, which librbd puts above those of its caller."""

import errno
import signal

import nbd
import pytest
from cluster import POOL
from harness import KIB, MIB, nbd_error, run, wait_until
from test_images import config


@pytest.mark.parametrize("policy", ["writearound", "writeback"])
def test_librbds_cache_acknowledges_no_write(ancrd, cluster, rbd_image, policy):
    spec = rbd_image(MIB)
    for key, value in dict(rbd_cache="true", rbd_cache_policy=policy, rbd_cache_max_dirty=8 * MIB,
                           rbd_cache_target_dirty=4 * MIB, rbd_cache_max_dirty_age=600,
                           rbd_cache_writethrough_until_flush="false").items():
        cluster.rbd("image-meta", "set", spec, f"conf_{key}", value)
    server = ancrd(config=config(spec, "timeout = 3s"))
    client = server.connect()
    client.pwrite(b"x" * 64 * KIB, 0)
    client.flush()
    cluster.daemons["osd"].send_signal(signal.SIGSTOP)
    try:
        for cookie in (client.aio_pwrite(b"y" * 4 * KIB, 0), client.aio_zero(4 * KIB, 8 * KIB),
                       client.aio_zero(4 * KIB, 16 * KIB, flags=nbd.CMD_FLAG_NO_HOLE)):
            with nbd_error(errno.EIO):
                while not client.aio_command_completed(cookie):
                    client.poll(-1)
    finally:
        cluster.daemons["osd"].send_signal(signal.SIGCONT)
    wait_until(lambda: server.backend()["state"] == "ok")


@pytest.mark.parametrize("level, key, value", [
    ("image", "rbd_blocklist_on_break_lock", "false"), ("image", "rbd_non_blocking_aio", "0"),
    ("pool", "rbd_persistent_cache_mode", "ssd")])
def test_an_unsafe_setting_is_refused_with_its_remedy(cluster, rbd_image, level, key, value):
    cluster.rbd("namespace", "create", f"{POOL}/{key}")
    spec = rbd_image(MIB, place=f"{POOL}/{key}")
    owner = POOL if level == "pool" else spec
    cluster.rbd("config", level, "set", owner, key, value)
    try:
        message = run("ancrd", "--run", "true", f"rbd:{spec}", status=1).stderr
        assert f"the {level}'s own settings override {key}" in message
        cluster.tool(*message.split("`")[1].split())
        run("ancrd", "--run", "true", f"rbd:{spec}")
    finally:
        cluster.rbd("config", level, "remove", owner, key)
