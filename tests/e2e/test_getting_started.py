"""Runs the commands of docs/getting-started.md, as the page has them, on the lab's hosts.

A `sh` block begins with a comment that says where it runs. A `text` block after it is its output.
"""
import os
import re
from contextlib import suppress
from pathlib import Path

import pytest

from lab import BUILD, ROOT, VIPS, wait_for
from lab.kernel import attached

PAGE = (ROOT / "docs/getting-started.md").read_text()
STEP = re.compile(r"```sh\n# on ([^\n]*)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)

# What the commands install or start stays in this machine's own layer of files and processes.
BOOT = """
hostname "$1"
mount -t tmpfs run /run
for tree in etc usr var; do
    layer=/run/layers/$tree
    mkdir -p $layer/upper $layer/work
    mount -t overlay -o lowerdir=/$tree,upperdir=$layer/upper,workdir=$layer/work $tree /$tree
done
rm -rf /etc/shunt /var/lib/shunt
echo booted
sleep 600 & wait
"""
ENVIRONMENT = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
               "B": os.path.relpath(BUILD, ROOT)}


class Machine:
    """A lab host with a file system, a host name and a process table of its own."""

    def __init__(self, host):
        self.host = host
        init = host.spawn("unshare", "--mount", "--uts", "--pid", "--fork", "--mount-proc",
                          "bash", "-ec", BOOT, "boot", host.name)
        init.wait_until(lambda: "booted" in init.log(), f"{host.name} to boot")
        spaces = Path("/proc", str(init.pid), "ns")
        self.enter = ["nsenter", f"--mount={spaces}/mnt", f"--uts={spaces}/uts",
                      f"--pid={spaces}/pid_for_children"]

    def shell(self, commands):
        return [*self.enter, "bash", "-ec", f'sudo() {{ "$@"; }}; cd "$0"\n{commands}', ROOT]

    def run(self, commands, **options):
        return self.host.run(*self.shell(commands), env=ENVIRONMENT, timeout=300, **options)

    def wait_for_output(self, commands, expected):
        with suppress(TimeoutError):
            return wait_for(lambda: shape(self.run(commands).stdout) == shape(expected))
        pytest.fail(f"{commands}should print\n{expected}but prints\n{self.run(commands).stdout}")

    def start_daemon(self, commands):
        daemon = self.host.spawn(*self.shell(commands), env=ENVIRONMENT)
        daemon.wait_until(lambda: self.run("shunt status", check=False).returncode == 0, "shuntd")


def shape(output):
    """The words, less the counts, sizes and digests that differ from run to run."""
    varying = r"(?<![\w.:])([\d,]+(\.\d+)? ?(%|[kKMG]i?B?|B)?|[0-9a-f]{16})(?![\w.:])"
    return re.sub(varying, "N", output).split()


def test_the_guide_works_as_written(make_lab):
    lab = make_lab(2, servers=(), host_up=False)
    lab.router.ip(f"route del {VIPS[4]}")
    machines = [Machine(host) for host in (lab.client, lab.router, lab.balancer, *lab.backends)]
    steps = STEP.findall(PAGE)
    assert len(steps) == PAGE.count("```sh")
    assert sum(bool(output) for _, _, output in steps) == PAGE.count("```text") > 0

    for where, commands, output in steps:
        chosen = [machine for machine in machines if machine.host.name in where
                  or "each backend" in where and machine.host in lab.backends]
        assert chosen, where
        for machine in chosen:
            if "terminal of its own" in where:
                machine.start_daemon(commands)
            elif output:
                machine.wait_for_output(commands, output)
            else:
                machine.run(commands)

    assert attached(lab.balancer) is None
    assert not any("198.51.100.1" in each.run("ip", "address").stdout for each in lab.backends)
