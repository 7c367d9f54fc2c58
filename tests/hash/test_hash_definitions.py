"""Each algorithm against its definition in docs/hashing.md, written plainly in Python."""
import hashlib
import itertools
import math
import statistics
import struct
from collections import Counter
from fractions import Fraction

import pytest
from xxhash import xxh64_intdigest as xxh64

from hash_tool import lookup, table, write_nodes

WRAP = 2**64
KEYS = [f"key-{number}" for number in range(300)]
WEIGHTS = [dict.fromkeys("edcba", 1), {"d": 1, "c": 2, "b": 16, "a": 7},
           {"a": 10, "b": 40, "c": 250, "d": 300, "e": 4000, "f": 5000}]


@pytest.fixture(params=WEIGHTS, ids=["equal", "light", "heavy"])
def weights(request):
    return request.param


@pytest.fixture
def nodes(tmp_path, weights):
    return write_nodes(tmp_path / "nodes", weights)


def split_mix(seed, index):
    bits = (seed + (index + 1) * 0x9e3779b97f4a7c15) % WRAP
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9 % WRAP
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb % WRAP
    return bits ^ bits >> 31


def ring_score(digest, name, weight, vnodes):
    points = (split_mix(xxh64(name), i) for i in range(vnodes * min(weight, 16)))
    return Fraction(min(((point >> 20) - (digest >> 20)) % 2**44 for point in points),
                    max(weight, 16))


@pytest.mark.parametrize("vnodes", [1, 3])
def test_ring(nodes, weights, vnodes):
    def ranking(digest):
        return sorted(weights, key=lambda name: ring_score(digest, name, weights[name], vnodes))

    assert lookup(nodes, "ring", KEYS, "--vnodes", vnodes, "--replicas", len(weights)) == [
        ranking(xxh64(key)) for key in KEYS]
    assert table(nodes, "ring", "--vnodes", vnodes, "--size", 101) == [
        ranking((WRAP - 1) // 101 * slot)[0] for slot in range(101)]


def ketama_points(name):
    for i in range(40):
        yield from struct.unpack("<4I", hashlib.md5(f"{name}-{i}".encode()).digest())


def ketama_collision():
    seen = {}
    for name in (f"node-{number}" for number in itertools.count()):
        for point in ketama_points(name):
            if seen.setdefault(point, name) != name:
                return point, sorted([name, seen[point]])


@pytest.mark.parametrize("step", [1, -1])
def test_the_lower_name_wins_a_point_that_two_nodes_share(tmp_path, step):
    names = ["node-2488798", "node-9126151"]
    point, other = (split_mix(xxh64(name), 0) for name in names)
    assert point >> 20 == other >> 20
    nodes = write_nodes(tmp_path / "ring", names[::step])
    assert lookup(nodes, "ring", [0, point, other], "--vnodes", 1, "--raw") == [names[:1]] * 3

    point, names = ketama_collision()
    nodes = write_nodes(tmp_path / "ketama", names[::step])
    assert lookup(nodes, "ketama", [point], "--raw") == [names[:1]]


def test_rendezvous_with_real_logarithms(nodes, weights):
    def time(key, name):
        mixed, seed = split_mix(xxh64(key), 0), xxh64(name)
        product = (mixed ^ seed) * (((mixed << 32 | mixed >> 32) + seed) % WRAP)
        return -math.log1p(-((product >> 64 ^ product >> 32) % 2**32) / 2**32) / weights[name]

    assert lookup(nodes, "rendezvous", KEYS, "--replicas", len(weights)) == [
        sorted(weights, key=lambda name: time(key, name)) for key in KEYS]


def test_lockstep(nodes, weights):
    size, names, total = 1031, sorted(weights), sum(weights.values())
    quota = {name: size * weights[name] // total for name in names}
    by_remainder = sorted(names, key=lambda name: -(size * weights[name] % total))
    for name in by_remainder[:size - sum(quota.values())]:
        quota[name] += 1
    slots = [None] * size
    for step, name in itertools.product(range(size), names):
        slot = (xxh64(name) + step * (xxh64(name, seed=1) % (size - 1) + 1)) % size
        if quota[name] and not slots[slot]:
            slots[slot] = name
            quota[name] -= 1

    assert table(nodes, "maglev-lockstep", "--size", size) == slots
    assert lookup(nodes, "maglev-lockstep", KEYS, "--size", size) == [
        [slots[xxh64(key) % size]] for key in KEYS]


def test_modulo(nodes, weights):
    units = [name for name, weight in weights.items() for _ in range(weight)]
    assert lookup(nodes, "modulo", KEYS) == [[units[xxh64(key) % len(units)]] for key in KEYS]


@pytest.mark.parametrize("algorithm, size, paper, noise", [
    ("ring", 65537, 29.7, 5), ("ring", 655373, 10.3, 1.5),
    ("rendezvous", 65537, 49.5, 5), ("rendezvous", 655373, 12.3, 1.5)])
def test_figure_11_of_the_maglev_paper(tmp_path, algorithm, size, paper, noise):
    """The paper's figure is the largest of 1,000 counts; `noise` is its standard deviation."""
    peaks = []
    for seed in range(6 if size == 65537 else 1):
        nodes = write_nodes(tmp_path / "nodes", [f"2001:db8:{seed}::{i}" for i in range(1000)])
        counts = Counter(table(nodes, algorithm, "--size", size, "--vnodes", 1000)).values()
        peaks.append(100 * (max(counts) * 1000 / size - 1))
        # The spread of all the counts is a far sharper test: it is that of chance, or just under.
        assert statistics.pstdev(counts) == pytest.approx(math.sqrt(size / 1000), rel=0.15)
    assert statistics.mean(peaks) == pytest.approx(paper, abs=3 * noise)
