"""Packages and `make install`, from a fresh clone, on a private copy of this system.

The clone is compiled once, by `make deb`, and `make install` takes the programs from there.
"""
import os
import re
import socket
import stat
from pathlib import Path

import pytest

from lab import BALANCER, ROOT, VIP, http_get, wait_for
from lab.network import run

BUILT = "B=build/deb/shunt/build"
UNITS = ["shuntd.service", "shunt-backend.service"]
# Writes to the system's directories stay in this mount namespace, and end with it.
PRIVATE_SYSTEM = """
mount -t tmpfs tmpfs "$0"
for top in etc usr var lib; do
    [ -L /$top ] && continue
    mkdir "$0/$top" "$0/$top.work"
    mount -t overlay overlay -o "lowerdir=/$top,upperdir=$0/$top,workdir=$0/$top.work" /$top
done
mount -t tmpfs tmpfs /run
rm -rf /etc/shunt /var/lib/shunt
echo ready
exec sleep 900
"""
PROGRAM = """#include <shunt/shunt.h>
#include <stdio.h>
int main(void) { puts(shunt_algorithm_name(SHUNT_KETAMA)); }
"""
ENVIRONMENT = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}


class System:
    """A mount namespace that the lab's hosts share."""

    def __init__(self, lab):
        scratch = lab.directory / "system"
        scratch.mkdir()
        holder = lab.client.spawn("unshare", "--mount", "--propagation", "private",
                                  "sh", "-ec", PRIVATE_SYSTEM, scratch)
        holder.wait_until(lambda: "ready" in holder.log(), "the private system")
        self.enter = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"]
        self.root = Path(f"/proc/{holder.pid}/root")

    def run(self, *command, **options):
        return run(*self.enter, *command, env=ENVIRONMENT, **options)

    def unit(self, name):
        """The settings of an installed unit; the last of each name."""
        [path] = {path.stat().st_ino: path for prefix in ("usr/local", "usr", ".")
                  for path in self.root.glob(f"{prefix}/lib/systemd/system/{name}")}.values()
        return dict(re.findall(r"(?m)^(\w+)=(.*)", path.read_text()))

    def as_unit(self, name, key):
        """One of a unit's commands, with its environment file and no more than its capabilities."""
        unit = self.unit(name)
        kept = unit["CapabilityBoundingSet"].lower().replace("cap_", "+").split()
        return [*self.enter, "setpriv", "--no-new-privs", "--inh-caps=-all",
                "--bounding-set=" + ",".join(["-all", *kept]), "sh", "-ec",
                f". {unit.get('EnvironmentFile', '/dev/null')}; exec {unit[key]}"]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    if not (ROOT / ".git").exists():
        pytest.skip("there is no git repository to clone")
    path = tmp_path_factory.mktemp("clone") / "shunt"
    # Under sudo, the repository belongs to another user.
    trust = path.with_name("gitconfig")
    trust.write_text(f"[safe]\ndirectory = {ROOT}\ndirectory = {ROOT}/.git\n")
    run("git", "clone", "--depth=1", f"file://{ROOT}", path,
        env={**ENVIRONMENT, "GIT_CONFIG_GLOBAL": str(trust)})
    run("make", "-C", path, "deb", env=ENVIRONMENT, timeout=600)
    return path


def files_under(directory):
    return {str(path.relative_to(directory)) for path in directory.rglob("*")
            if path.is_symlink() or not path.is_dir()}


def test_package_builds_from_the_same_list_as_make():
    essential = {"gcc", "libc6-dev", "make"}
    listed = set((ROOT / "scripts/packages/build").read_text().split()) - essential
    depends = re.search(r"Build-Depends:(.*?)\n\S", (ROOT / "debian/control").read_text(), re.S)[1]
    assert {entry.split()[0] for entry in depends.strip(",").split(",")[1:]} == listed


def test_lintian_finds_no_error(clone):
    packages = sorted(clone.glob("build/*.deb"))
    assert [path.name.split("_")[0] for path in packages] == ["libshunt-dev", "libshunt0", "shunt"]
    run("lintian", "--allow-root", "--fail-on", "error", *packages, timeout=300)
    assert not run("git", "-C", clone, "status", "--porcelain").stdout


def test_destdir_gets_everything_and_uninstall_takes_it_back(clone, tmp_path):
    make = ["make", "-C", clone, BUILT, f"DESTDIR={tmp_path}/a b", "PREFIX=/opt/x"]
    prefix = tmp_path / "a b/opt/x"
    run(*make, "install", env=ENVIRONMENT, umask=0o077)
    assert files_under(prefix) >= {
        "bin/shunt", "sbin/shuntd", "lib/shunt/shunt.bpf.o", "lib/shunt/shunt-backend.bpf.o",
        "lib/libshunt.a", "lib/libshunt.so", "lib/libshunt.so.0", "include/shunt/shunt.h",
        "lib/pkgconfig/shunt.pc", "lib/pkgconfig/libshunt.pc", "share/man/man8/shunt.8",
        "share/man/man8/shuntd.8", "share/man/man5/shunt.yaml.5",
        "share/bash-completion/completions/shunt", "share/doc/shunt/examples/shunt.yaml",
        *(f"lib/systemd/system/{unit}" for unit in UNITS)}
    assert all(path.stat().st_mode & stat.S_IROTH for path in prefix.rglob("*"))
    assert "=/opt/x/sbin/shuntd\n" in (prefix / "lib/systemd/system" / UNITS[0]).read_text()
    assert not run("grep", "-rIlE", "@[A-Z]+@", prefix, check=False).stdout
    run(*make, "uninstall", env=ENVIRONMENT)
    assert not files_under(tmp_path)


def balance(lab, system):
    """Runs both units' commands with their default paths, and sends HTTP through them."""
    (system.root / "etc/shunt").mkdir(exist_ok=True)
    (system.root / "etc/shunt/backend.env").write_text(
        f'VIPS="{VIP[4]} {VIP[6]}"\nOPTIONS="--from {BALANCER[4]}/32 --from {BALANCER[6]}/128"\n')
    health = {"type": "http", "path": "/healthz", "via": "vip", "interval": "200ms"}
    lab.daemon.write_config(
        lab.config(web=lab.service(forward="ipip", health=health, when_all_down="drop"),
                   web6=lab.service(6)), system.root / "etc/shunt/shunt.yaml")
    for backend in lab.backends:
        backend.run(*system.as_unit("shunt-backend.service", "ExecStart"))

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(lab.directory / "notify"))
        manager.settimeout(60)

        def start():
            started = lab.balancer.spawn(
                *system.as_unit("shuntd.service", "ExecStart"),
                env={**ENVIRONMENT, "NOTIFY_SOCKET": manager.getsockname()})
            assert b"READY=1" in manager.recv(4096)
            return started

        # The second start adopts the program, which takes more privilege than attaching it.
        assert start().stop() == 0
        assert b"STOPPING=1" in manager.recv(4096)
        daemon = start()
        lab.balancer.run(*system.as_unit("shuntd.service", "ExecReload"),
                         env={**ENVIRONMENT, "MAINPID": str(daemon.pid)})
        assert b"RELOADING=1" in manager.recv(4096)
        assert b"READY=1" in manager.recv(4096)
    wait_for(lambda: system.run("shunt", "--json", "status", "web").stdout.count('"health": "up"')
             == len(lab.backends), "checks through the VIP to pass")
    for family in 4, 6:
        assert {http_get(lab.client, VIP[family]) for _ in range(40)} == lab.names
    for backend in lab.backends:
        backend.run(*system.as_unit("shunt-backend.service", "ExecStop"))
        assert VIP[4] not in backend.run("ip", "address").stdout


@pytest.mark.parametrize("how", ["deb", "make"])
def test_installed_programs_balance_http(make_lab, clone, how):
    lab = make_lab(2, host_up=False, servers=["nginx"])
    system = System(lab)
    if how == "deb":
        # Triggers would only index this system's man pages again.
        system.run("dpkg", "--no-triggers", "--install", *clone.glob("build/*.deb"))
        system.run("shunt", "check", "/etc/shunt/shunt.yaml")
        assert not list(system.root.glob("etc/systemd/system/*/shunt*"))
    else:
        system.run("make", "-C", clone, BUILT, "install")
    for checkout in ROOT, clone:
        system.run("mount", "-t", "tmpfs", "tmpfs", checkout)
        assert not os.listdir(f"{system.root}{checkout}")

    assert not system.run("systemd-analyze", "verify", "--man=no", *UNITS).stderr
    system.run("sh", "-c", "cc -x c - $(pkg-config --cflags --libs shunt) -o /run/a", input=PROGRAM)
    assert system.run("/run/a").stdout == "ketama\n"
    balance(lab, system)
