"""Boots one of Debian's kernels under QEMU, without KVM or a network, on a root made in memory."""
import fcntl
import platform
import re
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab.network import run
from paths import BUILD

PACKAGES = {"6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64"}
TOOLS = ["apt-get", "busybox", "clang-19", "cpio", "depmod", "qemu-system-x86_64"]
UNPACKED = ["./boot/vmlinuz-*", "*/modules.*", "*/kernel/net/*", "*/kernel/lib/*",
            "*/kernel/crypto/*", "*/drivers/net/veth.*", "*/drivers/net/tun.*",
            "*/drivers/net/bonding/*"]


def extract_vmlinux(tree):
    """QEMU boots the ELF file inside the image, which spares it emulating the decompressor."""
    image = next(tree.glob("boot/vmlinuz-*")).read_bytes()
    # The x86 boot protocol: setup_sects, then payload_offset and payload_length.
    offset, length = struct.unpack_from("<II", image, 0x248)
    start = (image[0x1F1] + 1) * 512 + offset
    payload = image[start:start + length - 4]  # it ends with the unpacked size
    with (tree / "vmlinux").open("wb") as vmlinux:
        subprocess.run(["xz" if payload.startswith(b"\xfd7zXZ") else "zstd", "-dc"], input=payload,
                       stdout=vmlinux, check=True)


def fetch(version):
    """The directory of the unpacked kernel package, which is downloaded once."""
    (BUILD / "kernels").mkdir(exist_ok=True)
    with (BUILD / "kernels/lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in parallel
        return unpack(version)


def unpack(version):
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    if missing or platform.machine() != "x86_64":
        pytest.skip(f"booting a kernel needs x86-64 and scripts/packages/kernels: {missing}")
    kernel = BUILD / "kernels" / version
    if (kernel / "vmlinux").exists():
        return kernel
    shutil.rmtree(kernel, ignore_errors=True)
    depends = run("apt-cache", "depends", PACKAGES[version], check=False).stdout
    package = re.search(rf"linux-image-({re.escape(version)}\.\S+)", depends)
    if not package:
        pytest.skip(f"apt knows no {PACKAGES[version]} of version {version}; Debian 12 has one")
    with tempfile.TemporaryDirectory(dir=kernel.parent) as scratch:
        run("apt-get", "download", package[0], cwd=scratch, timeout=900)
        run("bash", "-ec", 'mkdir tree; dpkg-deb --fsys-tarfile *.deb | tar xC tree "$@"',
            "unpack", "--wildcards", *UNPACKED, cwd=scratch, timeout=900)
        run("depmod", "-b", "tree", package[1], cwd=scratch, timeout=900)
        extract_vmlinux(Path(scratch, "tree"))
        Path(scratch, "tree").rename(kernel)
    return kernel


class Machine:
    """A root to fill, and then boot. /init leaves its results in the files of /out."""

    def __init__(self, version, directory):
        self.kernel = fetch(version)
        self.directory = directory
        self.root = directory / "root"
        self.add_programs("busybox")
        for applet in run("busybox", "--list").stdout.split():
            if applet not in ("busybox", "ip"):
                (self.root / "bin" / applet).symlink_to("busybox")

    def place(self, name):
        path = self.root / name.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def add(self, source, name):
        self.place(name).unlink(missing_ok=True)  # it may be a link to busybox
        shutil.copy(source, self.place(name))

    def write(self, name, *lines):
        self.place(name).write_text("".join(f"{line}\n" for line in lines))

    def add_programs(self, *programs):
        """Copies programs, with the libraries that they load."""
        for program in (shutil.which(name) or name for name in programs):
            self.add(program, f"bin/{Path(program).name}")
            self.add_libraries(program)

    def add_libraries(self, *programs):
        for library in re.findall(r"(/\S+) \(0x", run("ldd", *programs, check=False).stdout):
            self.add(library, library)

    def add_modules(self, *modules):
        """Copies modules and what they need into /modules, numbered in the order of loading."""
        release = next(self.kernel.glob("lib/modules/*")).name
        plan = run("modprobe", "-C", "/dev/null", "-d", self.kernel, "-S", release,
                   "--show-depends", "-a", *modules).stdout
        for number, path in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", plan))):
            with self.place(f"modules/{number:02}-{Path(path).name.split('.')[0]}.ko").open("wb") \
                    as module:
                subprocess.run(["xz", "-dcf", path], stdout=module, check=True)

    def boot(self):
        """Returns the files of /out by name, and the console's text as "console"."""
        run("sh", "-c", "find . | cpio --quiet -o -H newc >../initrd", cwd=self.root)
        run("qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot", "-accel", "tcg",
            "-m", 1536, "-kernel", self.kernel / "vmlinux", "-initrd", "initrd",
            "-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests",
            "-serial", "file:console", "-serial", "file:out", cwd=self.directory, timeout=300)
        parts = re.split(r"^==> (\S+) <==\n", (self.directory / "out").read_text(), flags=re.M)
        return {"console": (self.directory / "console").read_text(errors="replace"),
                **{name: text.strip() for name, text in zip(parts[1::2], parts[2::2])}}
