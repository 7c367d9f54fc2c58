"""Runs `shunt hash`."""
import subprocess

from paths import BUILD

ALGORITHMS = ["maglev", "maglev-lockstep", "ring", "ketama", "rendezvous", "jump", "slots",
              "modulo"]
COMMAND = [BUILD / "shunt", "hash"]


def lines(items):
    return "".join(f"{item}\n" for item in items).encode()


def run(*args, stdin=b"", status=0):
    result = subprocess.run(COMMAND + [str(arg) for arg in args], input=stdin,
                            capture_output=True, timeout=120)
    assert result.returncode == status, result.stderr
    return result


def rows(*args, keys=()):
    """The output's lines, each split at its tabs."""
    output = run(*args, stdin=lines(keys)).stdout.decode()
    return [line.split("\t") for line in output.split("\n")[:-1]]


def table(nodes, algorithm, *args):
    return run("table", "--nodes", nodes, "--algorithm", algorithm, *args).stdout.decode().split()


def lookup(nodes, algorithm, keys, *args):
    """Each key's nodes."""
    answers = rows("lookup", "--nodes", nodes, "--algorithm", algorithm, *args, keys=keys)
    assert [answer[0] for answer in answers] == [str(key) for key in keys]
    return [answer[1:] for answer in answers]


def write_nodes(path, nodes):
    """From names, or from a dict of their weights."""
    if isinstance(nodes, dict):
        nodes = [f"{name} {weight}" for name, weight in nodes.items()]
    path.write_bytes(lines(nodes))
    return path
