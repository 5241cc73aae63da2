"""A server with a state directory and free space, and views of its layout."""

from .basics import MIB, run, wait_until

LABEL = MIB  # Where a backend's first new extent begins.
CONFIG = """
[server]
state-dir = state
cache = 8M
[backend hdd]
path = hdd
[backend ssd]
path = ssd
"""


def start_pool(lab, more_config="", *arguments):
    """Backends hdd and ssd, of 16 MiB each, full of bytes that no container should ever show."""
    for name in ("hdd", "ssd"):
        (lab.folder / name).write_bytes(b"\xa5" * (16 * MIB))
    return lab.ancrd(*arguments, config=CONFIG + more_config)


def extents(server):
    """(backend, offset, length) of each container, by name."""
    return {container["name"]: [(each["backend"], each["offset_bytes"], each["length_bytes"])
                                for each in container["extents"]]
            for container in server.ctl_json("list")["containers"]}


def free_bytes(server):
    return {each["name"]: each["free_bytes"] for each in server.ctl_json("list")["backends"]}


def listed(server, name):
    return next(each for each in server.ctl_json("list")["containers"] if each["name"] == name)


def refused_start(server, status):
    """What a stopped server prints when it will not start again."""
    return run(*server.command, status=status).stderr


def hang_up(server, name, *clients):
    for client in clients:
        client.shutdown()
    wait_until(lambda: not listed(server, name)["clients"], f"the clients of {name} to go")
