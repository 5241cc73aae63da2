"""A server whose one backend, "far", is remote; and more kinds of NBD server to put there."""

from .basics import free_port, run, wait_until
from .daemon import Daemon
from .nbdkit import gated_flushes


def config(uri, *keys, mode="writethrough"):
    return "\n".join(["[backend far]", f"path = {uri}", *keys,
                      "[container far]", "map = far", f"mode = {mode}", ""])


def refusal(folder, uri, *keys, status=1):
    path = folder / "refused.conf"
    path.write_text(config(uri, *keys))
    return run("ancrd", "--config", path, "--run", "true", status=status).stderr


def await_state(server, state, name=None):
    wait_until(lambda: server.backend(name)["state"] == state, f"the backend to be {state}")


def latched_remote(lab, path):
    """A server whose remote has restarted with a write unsynced, and a client of it."""
    arguments, gate = gated_flushes(path)
    backend = lab.nbdkit(*arguments)
    server = lab.ancrd(f"far={backend.uri}")
    client = server.connect()
    gate.touch()
    client.pwrite(b"not synced", 0)
    backend.restart()
    gate.unlink()
    wait_until(lambda: server.backend()["latched"], "the loss to be noticed")
    return server, client


def tcp_nbdkit(lab, *arguments):
    daemon = Daemon(lab.folder / f"nbdkit{len(lab.daemons)}")
    daemon.port = free_port()
    daemon.command = ["nbdkit", "--foreground", "--exit-with-parent", "--ipaddr", "127.0.0.1",
                      "--port", daemon.port, "--pidfile", daemon.pidfile, *arguments]
    lab.daemons.append(daemon)
    return daemon.start()


def qemu_nbd(lab, path, *flags):
    """With its defaults: it takes one client, and exits when that one leaves."""
    daemon = Daemon(lab.folder / f"qemu{len(lab.daemons)}")
    daemon.uri = f"nbd+unix:///?socket={daemon.socket}"
    daemon.command = ["qemu-nbd", "--format=raw", "--socket", daemon.socket,
                      "--pid-file", daemon.pidfile, *flags, path]
    lab.daemons.append(daemon)
    return daemon.start()


def make_certificates(folder, host="localhost"):
    """An authority, and a server and a client that it vouches for, in nbdkit's layout."""
    folder.mkdir()
    templates = {"ca": "cn = authority\nca\ncert_signing_key\n",
                 "server": f"cn = {host}\ndns_name = {host}\ntls_www_server\nsigning_key\n",
                 "client": "cn = client\ntls_www_client\nsigning_key\n"}
    for name, template in templates.items():
        (folder / "template").write_text(template)
        signing = ["--generate-self-signed"] if name == "ca" else [
            "--generate-certificate", "--load-ca-certificate", "ca-cert.pem",
            "--load-ca-privkey", "ca-key.pem"]
        run("certtool", "--generate-privkey", "--key-type", "ecdsa", "--outfile",
            f"{name}-key.pem", cwd=folder)
        run("certtool", *signing, "--load-privkey", f"{name}-key.pem", "--template", "template",
            "--outfile", f"{name}-cert.pem", cwd=folder)
    return folder
