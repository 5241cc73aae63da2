"""What building asks of a machine, and what it leaves there."""

import os
import platform
import re
from pathlib import Path

import pytest
from harness import ROOT, run

ENVIRONMENT = {**os.environ, "MAKEFLAGS": ""}


def make(*arguments):
    return run("make", "-s", "-C", ROOT, *arguments, env=ENVIRONMENT, timeout=900).stdout


def packages_of(target):
    lists = re.findall(r"^scripts/install-packages (.*)", make("--dry-run", target), re.MULTILINE)
    return set(" ".join(lists).split())


@pytest.mark.parametrize("target", ["demo", "deps"])
def test_no_package_enables_a_service(target):
    """fio's service comes disabled, and e2fsprogs is part of every Debian system."""
    for package in packages_of(target) - {"fio", "e2fsprogs"}:
        script = Path(f"/var/lib/dpkg/info/{package}.postinst")
        text = script.read_text() if script.exists() else ""
        assert not re.search("deb-systemd-helper|update-rc.d", text), package


def test_the_demo_installs_no_test_tools():
    others = {name for name in packages_of("demo") if not name.endswith("-dev")}
    assert others == {"gcc", "pkg-config", "fio", "python3"}


def test_a_program_is_unpacked_without_its_package(tmp_path):
    unpack = [ROOT / "scripts/unpack-program", "nbd-server", "nbd-trdump", tmp_path / "tools"]
    (tmp_path / "bin").mkdir()
    for program in Path("/usr/bin").iterdir():
        if program.name != "nbd-trdump":
            (tmp_path / "bin" / program.name).symlink_to(program)
    run(*unpack, env={**os.environ, "PATH": str(tmp_path / "bin")})
    assert os.listdir(tmp_path / "tools") == ["nbd-trdump"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs gcc -m32")
def test_every_source_compiles_for_32_bits(tmp_path):
    """The 64-bit C library's headers serve both, but for one list of missing functions."""
    (tmp_path / "gnu").mkdir()
    (tmp_path / "gnu/stubs-32.h").touch()
    (tmp_path / "offsets.h").write_text(
        '#include <sys/types.h>\n_Static_assert(sizeof(off_t) == 8, "short file offsets");\n')
    objects = [f"{tmp_path}/obj/{source.relative_to(ROOT).with_suffix('.o')}"
               for folder in ("util", "policy", "blkmap", "daemon", "bench")
               for source in (ROOT / folder).rglob("*.c")]
    make(f"-j{os.cpu_count()}", "--keep-going", f"BUILD={tmp_path}", "WERROR=",
         "CFLAGS=-m32 -fsyntax-only -Werror=overflow -Werror=format -Werror=shift-count-overflow",
         f"CPPFLAGS=-isystem {tmp_path} -idirafter /usr/include/x86_64-linux-gnu "
         f"-include {tmp_path}/offsets.h", *objects)
