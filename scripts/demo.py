"""Sends real HTTP through Shunt in a lab of namespaces, removes a backend and shows what moved."""
import argparse
import os
import shlex
import sys
from collections import Counter
from contextlib import contextmanager
from typing import Iterator, Sequence

from lab import BUILD, CLIENTS, VIP, CommandError, Host, Lab, addresses, http_get

FLOWS = 2000
BAR_WIDTH = 44

DRAWING = """\
    client ───── router ──┬── balancer   192.0.2.2    XDP
    198.18.0.0/16         ├── backend1   192.0.2.11   nginx
                          ├── backend2   192.0.2.12   nginx
                          ├── backend3   192.0.2.13   nginx
                          └── backend4   192.0.2.14   nginx

    The router sends 198.51.100.1 to the balancer. Backends answer directly."""

CONFIG = """\
interfaces: [eth0]
services:
  web:
    address: 198.51.100.1
    port: 80
    protocol: tcp
    forward: ipip
    backends: [192.0.2.11, 192.0.2.12, 192.0.2.13, 192.0.2.14]
"""


def paint(text: str, colour: str) -> str:
    if not sys.stdout.isatty() or os.environ.get("NO_COLOR"):
        return text
    return f"\033[{colour}m{text}\033[0m"


def heading(text: str) -> None:
    print(f"\n{paint(text, '1')}\n", flush=True)


def say(text: str) -> None:
    for line in text.splitlines():
        print(f"    {line}".rstrip(), flush=True)


def show(host: Host, command: str, program: Sequence[object] = ()) -> None:
    """Prints a command, runs it and prints its output. `program` stands for its first word."""
    say(f"{paint(host.name + '#', '2')} {paint(command, '36')}")
    first, *rest = shlex.split(command)
    say(host.run(*(program or [first]), *rest, cwd=BUILD).stdout)


@contextmanager
def demo(target: str) -> Iterator[None]:
    """Turns the ways that a demo can fail into a message and an exit status."""
    if os.geteuid():
        sys.exit(f"The demo makes network namespaces, which needs root: sudo make {target}")
    try:
        yield
    except KeyboardInterrupt:
        print("\nInterrupted. The lab is removed.")
        sys.exit(130)
    except (CommandError, OSError) as error:
        sys.exit(f"The demo failed, and the lab is removed: {error}")


def send_requests(lab: Lab) -> list[str]:
    """Which backend answers each flow. The flows are the same at every call."""
    return [http_get(lab.client, VIP[4], source=source, source_port=40000)
            for source in addresses(CLIENTS[4], FLOWS)]


def print_shares(lab: Lab, answers: list[str]) -> None:
    counts = Counter(answers)
    for name in sorted(lab.names):
        share = counts[name] / len(answers)
        # Half of the requests would fill the bar.
        bar = "█" * round(2 * share * BAR_WIDTH)
        say(f"{name}  {counts[name]:5,}  {share:6.1%}  {paint(bar, '32')}")


def print_moves(before: list[str], after: list[str], gone: str) -> None:
    had_to = before.count(gone)
    others = sum(old not in (new, gone) for old, new in zip(before, after))
    for count, what in ((had_to, f"were on {gone} and had to move"),
                        (others, "moved between the other backends"),
                        (FLOWS - had_to - others, "stayed where they were")):
        say(f"{count:5,} flows  {count / FLOWS:6.1%}  {what}")
    say("\nA plain hash modulo the number of backends would move three in four.")


def demonstrate(lab: Lab) -> None:
    shunt = [BUILD / "shunt", "--socket", lab.daemon.socket_path]

    heading("1. A lab of network namespaces and veth pairs")
    print(DRAWING)

    heading("2. Attach the XDP program, and start shuntd with this config")
    show(lab.balancer, "ip link set dev eth0 xdp obj shunt.bpf.o sec xdp")
    say("\n" + CONFIG)
    [interface] = lab.daemon.start(CONFIG).status()["interfaces"]
    say(f"\nshuntd has adopted program {interface['prog_id']}, in {interface['mode']} mode.")

    heading(f"3. Send HTTP requests from {FLOWS:,} client addresses")
    show(lab.client, f"curl -sS http://{VIP[4]}/", ["curl", "-q", "--noproxy", "*", "-m", 30])
    print()
    before = send_requests(lab)
    print_shares(lab, before)

    gone = lab.backends[-1]
    heading(f"4. Remove {gone.name}, and send the same flows again")
    show(lab.balancer, f"shunt backend del web {gone.address[4]}", shunt)
    print()
    after = send_requests(lab)
    print_shares(lab, after)

    heading("5. How few flows moved")
    print_moves(before, after, gone.name)


def leave_up(lab: Lab) -> None:
    heading("The lab is still up. In a root shell, try:")
    say(f"""\
export SHUNT_SOCKET={lab.daemon.socket_path}
export PATH={shlex.quote(os.path.relpath(BUILD))}:$PATH
shunt status
shunt backend add web {lab.backends[-1].address[4]} --weight 2
shunt backend drain web {lab.backends[0].address[4]}
ip netns exec {lab.client.namespace} curl -s --noproxy '*' http://{VIP[4]}/""")
    heading("To remove it:")
    say(lab.keep())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the lab up to play in")
    keep = parser.parse_args().keep
    with demo("demo"), Lab(4, servers=["nginx"]) as lab:
        demonstrate(lab)
        if keep:
            leave_up(lab)
            return 0
    print("\nThe lab is removed. `sudo make demo KEEP=1` leaves it up to play in.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
