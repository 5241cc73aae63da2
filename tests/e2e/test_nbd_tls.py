"""TLS towards clients: certificates, pre-shared keys, and what is said in the clear."""

import re
import shutil
import ssl
import urllib.parse
import urllib.request

import nbd
import pytest

from harness import MIB, clients, random_bytes, run, wait_until, wire
from harness.openssl import TlsSocket

TEMPLATES = {
    "ca": "cn = Test CA\nca\ncert_signing_key\ncrl_signing_key\n",
    "server": "cn = localhost\ndns_name = localhost\nip_address = 127.0.0.1\n"
              "tls_www_server\nsigning_key\n",
    "client": "cn = client\ntls_www_client\nsigning_key\n",
}


def signed_by_ca(folder):
    return ["--load-ca-certificate", folder / "ca-cert.pem",
            "--load-ca-privkey", folder / "ca-key.pem"]


def make_certificates(folder):
    for role, template in TEMPLATES.items():
        key = folder / f"{role}-key.pem"
        (folder / "template").write_text(template)
        run("certtool", "--generate-privkey", "--key-type", "ecdsa", "--outfile", key)
        action = ["--generate-certificate", *signed_by_ca(folder)]
        run("certtool", *(["--generate-self-signed"] if role == "ca" else action), "--load-privkey",
            key, "--template", folder / "template", "--outfile", folder / f"{role}-cert.pem")
    return folder


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def keys(folder):
    path = folder / "keys.psk"
    for user in "alice", "bob":
        run("psktool", "--username", user, "--pskfile", path)
    return path


def connect(port, user="", **query):
    query = urllib.parse.urlencode({key.replace("_", "-"): value for key, value in query.items()})
    return clients.connect(f"nbds://{user}{'@' if user else ''}127.0.0.1:{port}/?{query}")


def client_folder(folder, pki, certificate=None, key=None):
    """The files of a client that trusts our CA, and shows the given certificate."""
    folder.mkdir()
    shutil.copy(pki / "ca-cert.pem", folder)
    if certificate:
        shutil.copy(certificate, folder / "client-cert.pem")
        shutil.copy(key, folder / "client-key.pem")
    return folder


def start_tls(client, pki, version=ssl.TLSVersion.TLSv1_3):
    assert client.verdict(wire.STARTTLS) == wire.REP_ACK
    context = ssl.create_default_context(cafile=pki / "ca-cert.pem")
    context.maximum_version = version
    client.socket = context.wrap_socket(client.socket, server_hostname="localhost")
    return client


def test_data_of_every_size_crosses_tls(ancrd, image, engine, free_port, pki):
    port = free_port()
    ancrd("--listen", port, "--tls-certificates", pki, "--tls-verify-peer", image(33 * MIB))
    client = connect(port, tls_certificates=pki)
    assert client.get_tls_negotiated()
    for length in 1, 4096, 16384, 100_000, 32 * MIB:
        data = random_bytes(length)
        client.pwrite(data, 7)
        assert client.pread(length, 7) == data
    for finish in [clients.start_write(client, bytes([at]) * 4096, at * 4096) for at in range(200)]:
        finish()
    reads = [clients.start_read(client, 4096, at * 4096) for at in range(200)]
    assert [finish() for finish in reads] == [bytes([at]) * 4096 for at in range(200)]


def test_qemu_connects_with_certificates_and_with_a_key(ancrd, image, free_port, pki, keys):
    port, path = free_port(), image(MIB, seed=1)
    ancrd("--listen", port, "--tls-certificates", pki, "--tls-verify-peer", "--tls-psk", keys,
          "--read-only", path)
    for credentials in f"x509,dir={pki}", f"psk,dir={keys.parent},username=bob":
        copy = path.with_name("copy")
        run("qemu-img", "convert", "--object", f"tls-creds-{credentials},id=tls,endpoint=client",
            "--image-opts", f"driver=nbd,host=127.0.0.1,port={port},tls-creds=tls", copy)
        assert copy.read_bytes() == random_bytes(MIB, 1)


def test_only_a_client_certificate_from_our_authority_passes(ancrd, image, folder, free_port, pki):
    port = free_port()
    server = ancrd("--listen", port, "--tls-certificates", pki, "--tls-verify-peer", image(MIB))
    (folder / "other").mkdir()
    other = make_certificates(folder / "other")
    for name, files in {
        "none": [],
        "foreign": [other / "client-cert.pem", other / "client-key.pem"],
        "server": [pki / "server-cert.pem", pki / "server-key.pem"],
    }.items():
        with pytest.raises(nbd.Error):
            connect(port, tls_certificates=client_folder(folder / name, pki, *files))
    wait_until(lambda: server.log.count("TLS handshake failed") == 3)
    assert connect(port, tls_certificates=pki).get_size() == MIB


def test_a_revoked_certificate_is_refused(ancrd, image, folder, free_port, pki):
    port, own = free_port(), shutil.copytree(pki, folder / "pki")
    (own / "template").write_text("crl_next_update = 10\ncrl_number = 1\n")
    run("certtool", "--generate-crl", *signed_by_ca(own), "--template", own / "template",
        "--load-certificate", own / "client-cert.pem", "--outfile", own / "ca-crl.pem")
    server = ancrd("--listen", port, "--tls-certificates", own, "--tls-verify-peer", image(MIB))
    with pytest.raises(nbd.Error):
        connect(port, tls_certificates=pki)
    wait_until(lambda: "revoked" in server.log)


def test_only_the_right_key_passes(ancrd, image, folder, free_port, keys):
    port, wrong = free_port(), folder / "wrong.psk"
    ancrd("--listen", port, "--tls-psk", keys, image(MIB))
    for user in "alice", "mallory":
        run("psktool", "--username", user, "--pskfile", wrong)
        with pytest.raises(nbd.Error):
            connect(port, user, tls_psk_file=wrong)
    for user in "alice", "bob":
        assert connect(port, user, tls_psk_file=keys).pread(1, 0) == b"\0"


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_nothing_is_told_or_agreed_in_the_clear(ancrd, image, pki, version):
    client = wire.Client(ancrd("--tls-certificates", pki, image(MIB)).socket)
    for number in wire.LIST, wire.STRUCTURED_REPLY, wire.INFO, wire.GO, 99:
        assert client.verdict(number, wire.go_data()) == wire.ERR_TLS_REQD
    assert client.verdict(wire.STARTTLS, b"x") == wire.ERR_INVALID
    start_tls(client, pki, version)
    assert "GCM" in client.socket.cipher()[0]
    assert client.verdict(wire.STARTTLS) == wire.ERR_INVALID
    assert client.go().ask(wire.READ, 0, 1).chunk is None


def test_there_is_no_way_round_tls(ancrd, image, pki):
    server = ancrd("--tls-certificates", pki, image(MIB))
    client = wire.Client(server.socket)
    client.send(wire.option(wire.EXPORT_NAME))
    assert client.is_hung_up()

    client = wire.Client(server.socket)
    client.send(wire.option(wire.STARTTLS) + wire.option(wire.GO, wire.go_data()))
    assert client.unpack(">QIII")[2] == wire.REP_ACK
    assert client.is_hung_up()


def test_replies_wait_for_a_slow_reader(ancrd, image, engine, pki):
    server = ancrd("--tls-certificates", pki, image(MIB, seed=1))
    client = start_tls(wire.Client(server.socket), pki).go()
    client.send(wire.request(wire.READ, 1, MIB - 1) * 40 + wire.request(wire.DISC))
    assert {client.reply(MIB - 1).data for _ in range(40)} == {random_bytes(MIB, 1)[1:]}
    assert client.socket.recv(1) == b""


@pytest.mark.parametrize("ask_peer", [False, True])
@pytest.mark.parametrize("tcp", [False, True])
def test_keys_may_change_while_replies_fill_the_socket(ancrd, image, engine, free_port, pki, tcp,
                                                       ask_peer):
    port = free_port()
    server = ancrd("--listen", port, "--tls-certificates", pki, image(MIB, seed=1))
    client = wire.Client(port if tcp else server.socket)
    assert client.verdict(wire.STARTTLS) == wire.REP_ACK
    client.socket = TlsSocket(client.socket)
    client.go()
    for rounds in range(1, 4):
        client.send(wire.request(wire.READ, 0, MIB) * 8)
        wait_until(lambda: server.container()["reads"] == 9 * rounds - 1)
        client.socket.update_keys(ask_peer)
        client.socket.update_keys(ask_peer)
        client.send(wire.request(wire.READ, 0, MIB))
        assert {client.reply(MIB).data for _ in range(9)} == {random_bytes(MIB, 1)}


def dated(pki, folder, dates):
    own = shutil.copytree(pki, folder / "pki")
    (own / "template").write_text(TEMPLATES["server"] + dates)
    run("certtool", "--generate-certificate", *signed_by_ca(own), "--template", own / "template",
        "--load-privkey", own / "server-key.pem", "--outfile", own / "server-cert.pem")
    return own


def seconds_left(server, port):
    """By the stats and by the metrics."""
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        samples = re.findall(r"^ancr_server_tls_certificate_expires_in_seconds (.*)",
                             page.read().decode(), re.MULTILINE)
    left_us = server.stats()["server"]["tls_certificate_expires_in_us"]
    return [left_us and left_us / 1e6, *map(float, samples)]


@pytest.mark.parametrize("start, end, words", [
    (2001, 2002, "expired at 2002-01-01"), (2201, 2202, "is not valid until 2201-01-01")])
def test_a_certificate_out_of_its_time_is_named(ancrd, image, folder, free_port, pki, start, end,
                                                words):
    own = dated(pki, folder, f'activation_date = "{start}-01-01 12:00:00 UTC"\n'
                             f'expiration_date = "{end}-01-01 12:00:00 UTC"\n')
    port, warning = free_port(), f"{own}/server-cert.pem {words}"
    server = ancrd("--tls-certificates", own, "--metrics", port, image(MIB))
    assert server.log.count(warning) == 1
    assert warning in run("ancrd", "--check", "--tls-certificates", own, folder / "disk").stderr
    assert (seconds_left(server, port) == [0, 0]) == ("expired" in words)


@pytest.mark.parametrize("days, seconds", [(10, 10 * 86400), (-1, 2 ** 63 / 1e9)])
def test_the_time_left_is_exported(ancrd, image, folder, free_port, pki, days, seconds):
    own, port = dated(pki, folder, f"expiration_days = {days}\n"), free_port()
    server = ancrd("--tls-certificates", own, "--metrics", port, image(MIB))
    assert "server-cert.pem" not in server.log
    assert seconds_left(server, port) == pytest.approx([seconds] * 2, rel=0.01)


def test_without_a_certificate_nothing_expires(ancrd, image, free_port, keys):
    port = free_port()
    assert seconds_left(ancrd("--tls-psk", keys, "--metrics", port, image(MIB)), port) == [None]


def test_unusable_files_stop_the_start_and_are_named(image, folder, pki):
    path, keys, mixed = image(MIB), folder / "keys.psk", shutil.copytree(pki, folder / "mixed")
    keys.write_text("alice:00ff\nbob:not hex\n")
    shutil.copy(pki / "client-key.pem", mixed / "server-key.pem")
    for arguments, cause in [
        (["--tls-certificates", folder], f"{folder}/server-cert.pem: No such file"),
        (["--tls-certificates", mixed], "do not match"),
        (["--tls-psk", folder / "absent"], "absent: No such file"),
        (["--tls-psk", keys], "keys.psk:2: expected USER:HEXKEY"),
        (["--tls-verify-peer"], "tls-certificates"),
    ]:
        assert cause in run("ancrd", "--check", *arguments, path, status=2).stderr
