"""The package and `make install`, each under a temporary root, so the machine stays as it is."""

import json
import os
import re
import shutil

import pytest
from harness import BUILD, MIB, ROOT, run

FILES = ["bin/ancrd", "bin/ancrctl", "bin/ancr-sim", "share/man/man8/ancrd.8*",
         "share/man/man8/ancrctl.8*", "share/man/man5/ancr.conf.5*", "share/man/man1/ancr-sim.1*",
         "share/bash-completion/completions/ancrctl", "share/doc/ancr/examples/ancr.conf"]
FIO = ('fio --name=check --ioengine=nbd --uri="$uri" --rw=randwrite --bs=4k --iodepth=8 '
       '--verify=crc32c --output=fio.log')
FSTAB = re.search(r".* _netdev,.*\n", (ROOT / "docs/installing.md").read_text())[0].lstrip()


def make(folder, *arguments):
    run("make", "-C", folder, f"-j{os.cpu_count()}", *arguments, timeout=900,
        env={**os.environ, "MAKEFLAGS": ""})


def files_under(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def package():
    path, = (BUILD / "deb").glob("ancr_*.deb")
    return path


@pytest.fixture(scope="module")
def unpacked(package, tmp_path_factory):
    root = tmp_path_factory.mktemp("unpacked")
    run("dpkg-deb", "--extract", package, root)
    return root / "usr"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    run(ROOT / "scripts/copy-source", copy)
    return copy


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    make(source, "install", f"PREFIX={prefix}")
    return prefix


@pytest.fixture(params=["unpacked", "installed"])
def prefix(request):
    return request.getfixturevalue(request.param)


def test_every_file_is_in_place(prefix):
    assert [pattern for pattern in FILES if not list(prefix.glob(pattern))] == []


def test_the_udev_rule_runs_a_program_that_is_there(unpacked, installed):
    for root, prefix in (unpacked.parent, unpacked.parent), ("", installed):
        rule = (prefix / "lib/udev/rules.d/60-ancr.rules").read_text()
        program = re.search(r'IMPORT{program}="(\S+)', rule)[1]
        assert os.access(f"{root}{program}", os.X_OK)


def test_it_serves_fio_outside_the_checkout(prefix, tmp_path):
    (tmp_path / "disk").write_bytes(bytes(8 * MIB))
    served = run(prefix / "bin/ancrd", "--cache", "1M", "disk", "--run",
                 f"{FIO} && ancrctl stats --json", cwd=tmp_path,
                 env={"PATH": f"{prefix}/bin:{os.path.dirname(shutil.which('fio'))}:/bin"})
    disk, = json.loads(served.stdout)["containers"]
    assert disk["writes"] == disk["reads"] == 8 * MIB // 4096


def test_the_package_has_the_version_of_its_programs(package, unpacked):
    version = run("dpkg-deb", "--field", package, "Version").stdout.strip()
    assert version in run(unpacked / "bin/ancrd", "--version").stdout.split()


def test_the_package_is_clean_under_lintian(package):
    assert run("lintian", "--fail-on", "error,warning", package, timeout=600).stdout == ""


def test_uninstall_removes_all_that_install_staged(source, installed, tmp_path):
    stage = tmp_path / "with space"
    make(source, "install", f"DESTDIR={stage}", "PREFIX=/opt/ancr")
    assert files_under(stage / "opt/ancr") == files_under(installed)
    unit = (stage / "opt/ancr/lib/systemd/system/ancr.service").read_text()
    assert "ExecStart=/opt/ancr/bin/ancrd " in unit
    make(source, "uninstall", f"DESTDIR={stage}", "PREFIX=/opt/ancr")
    assert files_under(stage) == []


def test_an_fstab_mount_is_ordered_after_the_server(installed, tmp_path):
    """systemd stops units in the reverse order, so this also unmounts before the server stops."""
    (tmp_path / "fstab").write_text(FSTAB)
    run("/lib/systemd/system-generators/systemd-fstab-generator", tmp_path, tmp_path, tmp_path,
        env={"SYSTEMD_FSTAB": tmp_path / "fstab"})
    environment = {**os.environ, "SYSTEMD_UNIT_PATH": f"{tmp_path}:{installed}/lib/systemd/system:"}
    units = ["ancr.service", "ancr-attach@db.service", "srv-db.mount"]
    verify = ["systemd-analyze", "verify", "--man=no", *units]
    assert run(*verify, "multi-user.target", env=environment).stderr.count("ancr") == 0
    dump = run(*verify, env={**environment, "SYSTEMD_LOG_LEVEL": "debug"}).stdout
    sections = dict(re.findall(r"-> Unit (\S+):\n(.*?)(?=-> Unit |\Z)", dump, re.DOTALL))
    for earlier, later in zip(["remote-fs-pre.target", *units], units):
        assert f"After: {earlier} " in sections[later]
    assert "TimeoutStartSec: 15min" in sections["ancr.service"]
    assert "TimeoutStopSec: 1h" in sections["ancr-attach@db.service"]
    assert "TimeoutSec: 1h" in sections["srv-db.mount"]


def test_a_late_disk_does_not_use_up_the_starts(installed):
    unit = (installed / "lib/systemd/system/ancr.service").read_text()
    assert "StartLimitIntervalSec=0\n" in unit


def test_the_service_is_hardened(installed):
    run("systemd-analyze", "security", "--offline=true", "--threshold=35",
        installed / "lib/systemd/system/ancr.service")
