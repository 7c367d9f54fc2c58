"""As much of libbpf as the benchmarks need."""
import ctypes
import os
import struct
from pathlib import Path
from typing import Any

XDP_PASS, XDP_TX = 2, 3
HAS_FRAGS = 1 << 5
LRU_HASH = 9

_lib = ctypes.CDLL("libbpf.so.1", use_errno=True)
for _name in ("bpf_object__open_file", "bpf_object__next_program",
              "bpf_object__find_program_by_name"):
    getattr(_lib, _name).restype = ctypes.c_void_p


class _RunOptions(ctypes.Structure):
    """struct bpf_test_run_opts"""
    _fields_ = [("size", ctypes.c_size_t), ("data_in", ctypes.c_char_p),
                ("data_out", ctypes.c_void_p), ("data_size_in", ctypes.c_uint32),
                ("data_size_out", ctypes.c_uint32), ("ctx_in", ctypes.c_char_p),
                ("ctx_out", ctypes.c_void_p), ("ctx_size_in", ctypes.c_uint32),
                ("ctx_size_out", ctypes.c_uint32), ("retval", ctypes.c_uint32),
                ("repeat", ctypes.c_int), ("duration", ctypes.c_uint32),
                ("flags", ctypes.c_uint32), ("cpu", ctypes.c_uint32), ("batch", ctypes.c_uint32)]


def call(function: str, *arguments: Any) -> int:
    result = getattr(_lib, function)(*arguments)
    if result is None or result < 0:
        code = -result if result else ctypes.get_errno()
        raise OSError(code, f"{function}: {os.strerror(code)}")
    return int(result)


def u32(*numbers: int) -> bytes:
    return struct.pack(f"{len(numbers)}I", *numbers)


class Object:
    """A loaded object file. A program may tail-call only those that have the same `flags`."""

    def __init__(self, path: Path, flags: int = 0) -> None:
        self.handle = ctypes.c_void_p(call("bpf_object__open_file", bytes(path), None))
        program = None
        while program := _lib.bpf_object__next_program(self.handle, program):
            program = ctypes.c_void_p(program)
            call("bpf_program__set_flags", program, flags)
        call("bpf_object__load", self.handle)

    def program(self, name: str) -> int:
        found = call("bpf_object__find_program_by_name", self.handle, name.encode())
        return call("bpf_program__fd", ctypes.c_void_p(found))

    def map(self, name: str) -> int:
        return call("bpf_object__find_map_fd_by_name", self.handle, name.encode())


def update(fd: int, key: bytes, value: bytes) -> None:
    call("bpf_map_update_elem", fd, key, value, ctypes.c_uint64(0))


def lookup(fd: int, key: bytes, size: int) -> bytes:
    value = ctypes.create_string_buffer(size)
    call("bpf_map_lookup_elem", fd, key, value)
    return value.raw


def attach(ifindex: int, program: int) -> None:
    """In native mode, in the calling thread's namespace. A program of -1 detaches."""
    call("bpf_xdp_attach", ifindex, program, 1 << 2, None)


def test_run(program: int, frame: bytes, repeat: int) -> int:
    """Returns the last verdict."""
    options = _RunOptions(size=ctypes.sizeof(_RunOptions), data_in=frame, data_size_in=len(frame),
                          repeat=repeat)
    call("bpf_prog_test_run_opts", program, ctypes.byref(options))
    return int(options.retval)
