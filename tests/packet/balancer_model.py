"""Where a flow goes, worked out from docs/packets.md and the Maglev paper with none of our C."""
import functools
import ipaddress
import itertools

from xxhash import xxh64_intdigest

WORD = (1 << 64) - 1


def _mix(x):
    y = x * 0x9E3779B97F4A7C15 & WORD
    return y ^ y >> 32


def hash_bytes(seed, client, ports):
    """The flow hash of an address and four bytes of ports, as they lie in the packet."""
    first, last = xxh64_intdigest(seed, 0), xxh64_intdigest(seed, 1)
    x = first ^ int.from_bytes(client[:8], "little")
    if len(client) == 16:
        x = _mix(_mix(x) ^ int.from_bytes(client[8:], "little"))
    x = _mix(x ^ int.from_bytes(ports, "little") << 32)
    return ((x + last) * 0xD6E8FEB86659FD93 & WORD) >> 32


def flow_hash(seed, client, sport=0, dport=0):
    ports = sport.to_bytes(2, "big") + dport.to_bytes(2, "big")
    return hash_bytes(seed.encode(), ipaddress.ip_address(client).packed, ports)


def slot_of(hash, size):
    return hash * size >> 32


def _preferences(name, size):
    offset = xxh64_intdigest(name, 0) % size
    skip = xxh64_intdigest(name, 1) % (size - 1) + 1
    return (place % size for place in itertools.count(offset, skip))


@functools.lru_cache(maxsize=None)
def maglev(members, size):
    """The name in each slot, given a tuple of (name, weight)."""
    weights = dict(sorted((name.encode(), weight) for name, weight in members if weight))
    preferences = {name: _preferences(name, size) for name in weights}
    targets = dict.fromkeys(weights, 0)
    table, free, round = [None] * size, size, 0
    while weights and free:
        round += 1
        for name, weight in weights.items():
            if free and round * weight >= targets[name]:
                targets[name] += max(weights.values())
                table[next(s for s in preferences[name] if table[s] is None)] = name.decode()
                free -= 1
    return table
