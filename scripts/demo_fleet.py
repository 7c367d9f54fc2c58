"""Takes balancers away from under open connections, in a lab with ECMP and BGP."""
import sys
import time
from typing import Collection, Sequence

from demo import demo, heading, paint, say, show
from lab import BUILD
from lab.fleet import Fleet, Node
from lab.twins import Twins

CONNECTIONS = 10_000

DRAWING = """\
    client ── router ──┬── balancer1   192.0.2.2   shuntd, BIRD
              BIRD     ├── balancer2   192.0.2.3   shuntd, BIRD
              ECMP     ├── balancer3   192.0.2.4   shuntd, BIRD
                       └── backend1 to backend6    192.0.2.11 to 192.0.2.16

    Two services use GUE and the first five backends. They differ in one thing:
    198.51.100.1 has second chance, and 198.51.100.2 does not."""


def shunt(node: Node) -> Sequence[object]:
    return [BUILD / "shunt", "--socket", node.daemon.socket_path]


def show_paths(twins: Twins, nodes: Collection[Node]) -> None:
    twins.fleet.wait_for_paths(nodes)
    show(twins.fleet.router, f"ip route show {twins.vips['with']}")


def print_broken(twins: Twins) -> int:
    """Returns how many broke in spite of second chance."""
    broken = twins.broken()
    print()
    for name, count in broken.items():
        say(paint(f"{count:5,} broken {name} second chance", "31" if count else "32"))
    return broken["with"]


def lose(twins: Twins, node: Node) -> None:
    fleet, start = twins.fleet, time.monotonic()
    fleet.set_link(node, False)
    fleet.wait_for_paths(fleet.others(node))
    say(f"The link of {node.host.name} is cut. "
        f"The router has noticed after {time.monotonic() - start:.1f} s.\n\n")
    show_paths(twins, fleet.others(node))


def change_backends(twins: Twins) -> None:
    for node in twins.fleet.nodes:
        path = node.daemon.write_config(twins.after, node.host.directory / "new.yaml")
        node.daemon.cli("apply", "--stage", path)
    say("Each balancer has run `shunt apply --stage new.yaml`. Now they switch over.\n\n")
    first, *others = twins.fleet.nodes
    show(first.host, "shunt stage commit", shunt(first))
    for node in others:
        node.daemon.cli("stage", "commit")
    print()
    for node in twins.fleet.nodes:
        say(f"{node.host.name}  digest {node.daemon.service('with')['digest']}")
    twins.open(CONNECTIONS // 5)
    say(f"\n{CONNECTIONS // 5:,} more connections have opened to each service.")


def demonstrate(twins: Twins) -> int:
    fleet = twins.fleet
    first, second, third = fleet.nodes

    heading("1. Three balancers announce the VIPs by BGP")
    print(DRAWING, end="\n\n", flush=True)
    fleet.start(twins.before)
    show_paths(twins, fleet.nodes)

    heading(f"2. Open {CONNECTIONS:,} connections to each service, and drain a balancer")
    twins.open(CONNECTIONS)
    show(first.host, "shunt node drain", shunt(first))
    show_paths(twins, [second, third])
    print_broken(twins)

    heading("3. Bring it back, and lose another without warning")
    show(first.host, "shunt node enable", shunt(first))
    lose(twins, second)
    print_broken(twins)
    fleet.set_link(second, True)
    fleet.wait_for_paths(fleet.nodes)

    heading("4. With all three back, add backend6 and drain backend1")
    change_backends(twins)

    heading("5. Lose a balancer in the middle of that handover")
    lose(twins, third)
    broken = print_broken(twins)
    say(f"\nBackends passed {twins.passed_on():,} packets on to the owner of their connection.")
    return broken


def main() -> int:
    with demo("demo-fleet"), Fleet() as fleet, Twins(fleet) as twins:
        broken = demonstrate(twins)
    print("\nThe fleet is removed. docs/deployment.md builds the same on real hosts.")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
