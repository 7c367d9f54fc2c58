"""Keys go where a real Redis and the real libmemcached put them."""
import random
import subprocess
import time

import pytest

from hash_tool import lines, lookup, run, write_nodes
from paths import BUILD

KEYS = 100_000


@pytest.fixture
def redis_cli(tmp_path):
    server = subprocess.Popen(["redis-server", "--port", "0", "--unixsocket", "redis.sock",
                               "--cluster-enabled", "yes", "--bind", "127.0.0.1", "--save", ""],
                              cwd=tmp_path, stdout=subprocess.DEVNULL)

    def ask(*args, stdin=b""):
        return subprocess.run(["redis-cli", "-s", "redis.sock", *args], cwd=tmp_path, input=stdin,
                              capture_output=True, timeout=120).stdout

    try:
        deadline = time.monotonic() + 30
        while ask("ping") != b"PONG\n":
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        yield ask
    finally:
        server.kill()
        server.wait()


def test_keyslots_are_those_of_redis(redis_cli):
    rng = random.Random(1)
    any_byte = bytes(byte for byte in range(256) if byte not in b"\r\n")
    keys = [b"somekey", b"", b"{}", b"{}{a}", b"{{a}}", b"a{b}{c}", b"}a{", b" a ", b"a\0{b}"]
    while len(keys) < KEYS:
        keys.append(bytes(rng.choices(rng.choice([b"{}abc:", any_byte]), k=rng.randint(1, 30))))
    # One script asks for them all: a round trip for each would take many seconds.
    script = ("local slots = {} for key in string.gmatch(ARGV[1], '([^\\n]*)\\n') do "
              "slots[#slots + 1] = redis.call('CLUSTER', 'KEYSLOT', key) end return slots")
    text = b"".join(key + b"\n" for key in keys)
    slots = redis_cli("-x", "EVAL", script, "0", stdin=text).split()

    assert len(slots) == KEYS
    assert run("keyslot", stdin=text).stdout.split(b"\n")[:-1] == [
        key + b"\t" + slot for key, slot in zip(keys, slots)]


def expect_agreement(tmp_path, servers, key_count):
    # libmemcached leaves the default port out of the name that it hashes.
    names = [host if port == 11211 else f"{host}:{port}" for host, port, _ in servers]
    nodes = write_nodes(tmp_path / "nodes", dict(zip(names, (server[2] for server in servers))))
    keys = [f"user:{number}" for number in range(key_count)]
    peer = subprocess.run([BUILD / "tests/hash/memcached_peer",
                           *(str(field) for server in servers for field in server)],
                          input=lines(keys), capture_output=True, check=True, timeout=120)

    assert lookup(nodes, "ketama", keys) == [[names[int(index)]] for index in peer.stdout.split()]


@pytest.mark.parametrize("weights", [[1] * 4, [600, 300, 200, 350, 1000, 800, 950, 100, 1]])
def test_ketama_is_that_of_libmemcached(tmp_path, weights):
    servers = [(f"192.0.2.{i + 1}", 11211 + i % 2, weight) for i, weight in enumerate(weights)]
    expect_agreement(tmp_path, servers, KEYS)


@pytest.mark.parametrize("count", [1, 24, 25, 47, 50, 61, 100])
def test_ketama_rounds_as_libmemcached_does(tmp_path, count):
    """Single precision gives each of 25 equal servers 156 points, and each of 24 has 160."""
    expect_agreement(tmp_path, [(f"cache-{i}.example", 11210, 1) for i in range(count)], 3000)
