"""TLS towards a remote backend: who is verified, who is refused, and what is said of the rest."""

import os
import shutil

import pytest
from harness import BUILD, MIB, run, wait_until
from harness.oracle import Oracle
from harness.remote import await_state, config, make_certificates, refusal, tcp_nbdkit

SYSTEM_AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"


@pytest.fixture(params=["tcp", "unix"])
def uri(request, lab, folder):
    """A server that `ours` has signed, in a URI that takes more parameters. `theirs` has not."""
    make_certificates(folder / "theirs")
    arguments = ["--tls=require", f"--tls-certificates={make_certificates(folder / 'ours')}",
                 "memory", "1M"]
    if request.param == "tcp":
        return f"nbds://localhost:{tcp_nbdkit(lab, *arguments).port}/?"
    return f"nbds+unix:///?socket={lab.nbdkit(*arguments).socket}&"


def tls_of(server):
    return server.ctl_json("list")["backends"][0]["tls"]


def test_a_named_authority_verifies_the_server_or_refuses_it(ancrd, uri, folder):
    (folder / "empty").mkdir()
    (folder / "blank").mkdir()
    (folder / "blank/ca-cert.pem").touch()
    for name in ["theirs", "empty", "blank", "absent"]:
        for message in [refusal(folder, uri, f"tls-certificates = {name}"),
                        refusal(folder, f"{uri}tls-certificates={folder}/{name}"),
                        refusal(folder, f"{uri}tls-certificates={folder}/ours&"
                                        f"tls%2Dcertificates={folder}%2F{name}")]:
            assert f"{name}/ca-cert.pem" in message
    assert "ca-cert.pem" in refusal(folder, f"{uri}tls-certificates")

    for source, *keys in [[uri, "tls-certificates = ours", "tls-verify = yes"],
                          [f"{uri}tls-certificates={folder}/ours"]]:
        server = ancrd(config=config(source, *keys))
        assert tls_of(server) == "verified" and "warning" not in server.log
        server.stop()


def test_over_a_unix_socket_the_uri_gives_the_name_to_expect(ancrd, nbdkit, folder):
    ours = make_certificates(folder / "ours", host="nas")
    socket = nbdkit("--tls=require", f"--tls-certificates={ours}", "memory", "1M").socket
    query = f"?socket={socket}&tls-certificates={ours}"
    assert "tls-hostname=" in refusal(folder, f"nbds+unix:///{query}")
    run("ancrd", "--run", "true", f"far=nbds+unix:///{query}&tls-hostname=nas")
    run("ancrd", "--run", "true", f"far=nbds+unix://nas/{query}")


def test_without_an_authority_it_connects_and_says_so(ancrd, uri):
    server = ancrd(config=config(uri))
    assert tls_of(server) == "unverified"
    assert server.log.count('warning: backend "far" is unverified') == 1


def test_keys_for_a_plain_source_are_said_to_be_ignored(ancrd, nbdkit, folder):
    uri = nbdkit("memory", "1M").uri
    for source, *keys in [[uri, "tls-certificates = ours"], [uri, "tls-psk = keys"],
                          [f"{uri}&tls-psk-file=keys"], [f"{uri}&tls-certificates=ours"]]:
        server = ancrd(config=config(source, *keys))
        assert tls_of(server) == "keys unused" and "is unencrypted" in server.log
        server.stop()
    assert "nbds" in refusal(folder, uri, "tls-verify = yes", status=2)


def test_tls_verify_refuses_a_server_that_the_system_does_not_trust(uri, folder, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder))
    assert "authorities" in refusal(folder, uri, "tls-verify = yes")
    assert not list(folder.glob("ancr-authorities-*"))


def test_tls_verify_accepts_a_server_that_the_system_trusts(uri, folder):
    if not os.path.exists(SYSTEM_AUTHORITIES) or run("unshare", "--mount", "true",
                                                     status=None).returncode:
        pytest.skip("it needs a mount namespace, and the system's authorities to cover")
    (folder / "conf").write_text(config(uri, "tls-verify = yes"))
    result = run("unshare", "--mount", "sh", "-c", 'mount --bind "$1" "$2" && shift 2 && "$@"',
                 "sh", folder / "ours/ca-cert.pem", SYSTEM_AUTHORITIES, BUILD / "ancrd",
                 "--config", folder / "conf", "--run", f"{BUILD}/ancrctl list --json")
    assert '"verified"' in result.stdout


def test_a_certificate_is_no_substitute_for_a_shared_key(uri, folder):
    (folder / "keys.psk").write_text(f"alice:{'ab' * 32}\n")
    assert "gnutls" in refusal(folder, uri.replace("://", "://alice@"), "tls-psk = keys.psk")


def test_a_reconnection_is_verified_too(ancrd, nbdkit, folder):
    ours = make_certificates(folder / "ours")
    backend = nbdkit("--tls=require", f"--tls-certificates={ours}", "memory", "1M")
    trusted = shutil.copytree(ours, folder / "trusted")
    server = ancrd(f"far=nbds+unix:///?socket={backend.socket}&tls-certificates={trusted}")
    server.connect().flush()
    (trusted / "ca-cert.pem").unlink()
    backend.restart()
    wait_until(lambda: "ca-cert.pem" in (server.backend()["fault"] or ""), "the refusal")
    shutil.copy(ours / "ca-cert.pem", trusted)
    await_state(server, "ok")


def test_tls_with_certificates_verifies_both_ends(lab, ancrd, image, folder, engine):
    ours, theirs = make_certificates(folder / "ours"), make_certificates(folder / "theirs")
    path = image(4 * MIB, seed=1)
    port = tcp_nbdkit(lab, "--tls=require", f"--tls-certificates={ours}", "--tls-verify-peer",
                      "file", path).port
    uri = f"nbds://localhost:{port}"

    assert "TLS" in refusal(folder, f"nbd://localhost:{port}")
    assert "certificate" in refusal(folder, f"nbds://127.0.0.1:{port}", "tls-certificates = ours")
    assert "absent" in refusal(folder, uri, "tls-certificates = absent")
    assert "certificate" in refusal(folder, uri, "tls-certificates = theirs")
    shutil.copy(ours / "ca-cert.pem", theirs)  # Now only the server has reason to object.
    assert uri in refusal(folder, uri, "tls-certificates = theirs")

    server = ancrd(config=config(uri, "tls-certificates = ours", mode="passthrough"))
    Oracle(server, path.read_bytes(), longest=MIB).exercise(10)
    server.stop()


def test_tls_with_a_shared_key_survives_a_restart(ancrd, nbdkit, image, folder):
    (folder / "right.psk").write_text(f"alice:{'ab' * 32}\n")
    (folder / "wrong.psk").write_text(f"alice:{'cd' * 32}\n")
    path = image(MIB, seed=1)
    backend = nbdkit("--tls=require", f"--tls-psk={folder}/right.psk", "file", path)
    uri = f"nbds+unix://alice@/?socket={backend.socket}"
    assert uri in refusal(folder, uri, "tls-psk = wrong.psk")
    run("ancrd", "--run", "true", f"far={uri}&tls-psk-file={folder}/right.psk")

    server = ancrd(config=config(uri, "tls-psk = right.psk", mode="passthrough"))
    oracle = Oracle(server, path.read_bytes())
    oracle.exercise(5)
    oracle.clients[0].flush()
    backend.restart()
    oracle.exercise(5)


def test_tls_is_never_dropped_for_a_server_that_lacks_it(nbdkit, folder):
    (folder / "keys.psk").write_text(f"alice:{'ab' * 32}\n")
    uri = f"nbds+unix://alice@/?socket={nbdkit('--tls=off', 'memory', '1M').socket}"
    assert "TLS" in refusal(folder, uri, "tls-psk = keys.psk")
