"""What the tests of the command line share."""
import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import termios
from contextlib import suppress

from lab import BUILD, ROOT, wait_for

SHUNT = BUILD / "shunt"


def shunt(*arguments, **options):
    """Runs the command with no daemon behind it."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "timeout": 60,
               "env": {"SHUNT_SOCKET": "/nonexistent/shunt.sock"}, **options}
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run([SHUNT, *arguments], **options)


def commands(*path):
    """Every command that --help leads to, with its help."""
    text = shunt(*path, "--help", check=True).stdout
    if "COMMAND --help" not in text:
        return {path: text}
    return {leaf: about for name in re.findall(r"^  ([a-z]+) ", text, re.M)
            for leaf, about in commands(*path, name).items()}


def complete(line, socket_path="/nonexistent/shunt.sock", **options):
    """What bash would offer at the end of the line."""
    script = ('. "$1"; COMP_LINE=$3 COMP_POINT=${#3}; _shunt "$2"; '
              'for word in "${COMPREPLY[@]}"; do printf "%s\\n" "$word"; done')
    result = subprocess.run(
        ["bash", "-c", script, "bash", ROOT / "scripts/completion/shunt.bash", SHUNT, line],
        env={"PATH": os.environ["PATH"], "SHUNT_SOCKET": socket_path}, capture_output=True,
        text=True, timeout=60, **options)
    assert not result.stderr
    return sorted(result.stdout.splitlines())


def spawn_shunt(daemon, *arguments, **options):
    return daemon.host.spawn(SHUNT, "--socket", daemon.socket_path, *arguments, **options)


class Terminal:
    """`shunt` on a pseudo-terminal. `seen` is all that it has written."""

    def __init__(self, daemon, *arguments, **environment):
        self.master, self.slave = pty.openpty()
        self.resize(80, 24)
        self.modes = termios.tcgetattr(self.slave)
        self.seen = b""
        self.process = spawn_shunt(
            daemon, *arguments, stdin=self.slave, stdout=self.slave, stderr=self.slave,
            env={"PATH": os.environ["PATH"], "TERM": "xterm", "LANG": "C.UTF-8", **environment},
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))

    def resize(self, columns, rows):
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def read(self):
        while select.select([self.master], [], [], 0)[0]:
            self.seen += os.read(self.master, 65536)
        return self.seen

    def press(self, keys):
        os.write(self.master, keys)

    def expect(self, text):
        """Waits until the text is on the screen, which Ctrl-L has drawn whole each time."""
        def drawn():
            fresh = self.read()[start:]
            self.press(b"\f")
            return text.encode() in fresh

        start = len(wait_for(self.read, "the first output"))
        wait_for(drawn, f"{text!r} on the terminal")

    def finish(self):
        """Waits for the end, and returns the exit status."""
        wait_for(lambda: (self.read(), self.process.poll() is not None)[1], "shunt to exit")
        self.read()
        return self.process.returncode

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for descriptor in self.master, self.slave:
            with suppress(OSError):
                os.close(descriptor)
