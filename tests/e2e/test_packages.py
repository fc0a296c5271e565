"""The release archive and the Debian package, made from the binary under test and used outside the checkout."""

import re

import pytest

from harness.hub import BINARY
from harness.manual import broken_links
from harness.process import ROOT, output


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    arguments = ["--binary", BINARY, "--out", "dist", "--compression", 1]
    archive, package = output(ROOT / "packaging" / "build", *arguments, cwd=folder).splitlines()
    output("sha256sum", "--check", "SHA256SUMS", cwd=folder / "dist")
    output("tar", "-xf", archive, cwd=folder)
    output("dpkg-deb", "--raw-extract", package, folder / "package")
    return folder


@pytest.fixture
def archive(made):
    (folder,) = made.glob("spokewise-*-linux")
    return folder


@pytest.fixture
def package(made):
    return made / "package"


def test_each_runs_the_demo(archive, package):
    for binary in (archive / "spokewise", package / "usr/bin/spokewise"):
        assert "first bearing" in output(ROOT / "packaging" / "try-demo", binary)


def test_each_has_the_whole_manual(archive, package):
    for folder in (archive, package / "usr/share/doc/spokewise"):
        assert (folder / "docs" / "deployment.md").exists() and broken_links(folder) == []


def test_the_notices_cover_every_crate_in_the_binary(archive, package):
    notices = (archive / "NOTICES.txt").read_text()
    assert (package / "usr/share/doc/spokewise/NOTICES.txt").read_text() == notices
    # A crate's panic messages hold the path of its source.
    paths = re.findall(
        rb"/registry/src/[^/]+/([\w-]+?)-(\d+\.\d+\.\d+)[^/]*/", (archive / "spokewise").read_bytes()
    )
    linked = {f"{name.decode()} {version.decode()}" for name, version in paths}
    listing, texts = notices.split("=" * 100, 1)
    assert len(linked) > 50
    assert [own for own in linked if f"\n{own}" not in listing or f"\n{own}" not in texts] == []
    assert re.search(r"^async-opcua \S+: MPL-2.0; https://", listing, re.MULTILINE)
    assert "Mozilla Public License Version 2.0" in texts


def test_the_package_asks_for_its_libraries_and_owns_no_data(package):
    control = dict(re.findall(r"^([\w-]+): (.*)", (package / "DEBIAN/control").read_text(), re.MULTILINE))
    assert control["Version"] == output(BINARY, "--version").split()[1]
    assert re.fullmatch(r"[^$]+ <.+@.+>", control["Maintainer"])
    needs = {own.split()[0].removesuffix("t64") for own in control["Depends"].split(", ")}
    assert needs == {"adduser", "libc6", "libgcc-s1", "libssl3"}
    output("md5sum", "--check", "--quiet", "DEBIAN/md5sums", cwd=package)
    # dpkg removes only what a package owns.
    assert not (package / "var").exists()


def test_the_package_s_unit_finds_its_binary_and_settings(package):
    unit = (package / "lib/systemd/system/spokewise.service").read_text()
    binary, settings = re.search(r"^ExecStart=/(\S+) serve --config /(\S+)", unit, re.MULTILINE).groups()
    assert (package / "DEBIAN/conffiles").read_text() == f"/{settings}\n"
    output(package / binary, "check-config", package / settings)
    completions = package / "usr/share/bash-completion/completions/spokewise"
    assert "spokewise" in output("bash", "-c", 'source "$0" && complete -p spokewise', completions)
