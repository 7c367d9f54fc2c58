"""What the kernel holds for a balancer, as `ip` and `bpftool` see it without the daemon."""
import json
from typing import Any

from .network import Host, run


def bpftool(*arguments: object) -> Any:
    return json.loads(run("bpftool", "--json", *arguments).stdout)


def attached(host: Host, interface: str = "eth0") -> Any:
    """The XDP program on an interface, with "id" and "tag", or None."""
    return host.link(interface).get("xdp", {}).get("prog")


def maps(host: Host) -> dict[str, Any]:
    """The attached program's maps, by name."""
    ids = bpftool("prog", "show", "id", attached(host)["id"])["map_ids"]
    return {found["name"]: found for found in (bpftool("map", "show", "id", id) for id in ids)}


def inner_map_ids(host: Host) -> list[int]:
    """The services' tables and the flow table, without the blank one that fills vacated places."""
    ids = {int.from_bytes(_bytes(entry["value"]), "little")
           for outer in maps(host).values() if outer["type"] == "array_of_maps"
           for entry in bpftool("map", "dump", "id", outer["id"])
           if isinstance(entry.get("value"), list)}
    # A map that was swapped out since the dump has no name any more, and still counts.
    shown = {id: run("bpftool", "map", "show", "id", id, check=False).stdout for id in ids}
    return sorted(id for id in ids if "shunt_blank" not in shown[id])


def cpus_that_forwarded(host: Host) -> set[int]:
    """The CPUs on which the program has counted a packet for one of the first backends."""
    group = bpftool("map", "lookup", "id", maps(host)["counters"]["id"], "key", 0, 0, 0, 0)
    return {each["cpu"] for each in group["values"] if any(_bytes(each["value"]))}


def _bytes(hexadecimal: list[str]) -> bytes:
    return bytes(int(byte, 16) for byte in hexadecimal)
