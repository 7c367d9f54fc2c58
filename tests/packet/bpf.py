"""BPF_PROG_TEST_RUN on a program that is already loaded, through the bare system call.

The kernel looks interfaces and sockets up in the network namespace of the calling thread.
"""
import ctypes
import os
import platform
import struct

XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX, XDP_REDIRECT = range(5)
TC_ACT_UNSPEC, TC_ACT_OK, TC_ACT_SHOT, TC_ACT_REDIRECT = -1, 0, 2, 7
# Since Linux 6.11: the skb comes with the sum of its bytes, and EBADMSG says that it went wrong.
TEST_SKB_CHECKSUM_COMPLETE = 4

_SYS_BPF = ctypes.c_long({"x86_64": 321, "aarch64": 280}[platform.machine()])
_PROG_TEST_RUN, _PROG_GET_FD_BY_ID = ctypes.c_long(10), ctypes.c_long(13)
_MAX_FRAME = 1 << 17
_syscall = ctypes.CDLL(None, use_errno=True).syscall


class _TestRun(ctypes.Structure):
    """The `test` member of `union bpf_attr`."""
    _fields_ = [("prog_fd", ctypes.c_uint32), ("retval", ctypes.c_int32),
                ("data_size_in", ctypes.c_uint32), ("data_size_out", ctypes.c_uint32),
                ("data_in", ctypes.c_char_p), ("data_out", ctypes.c_void_p),
                ("repeat", ctypes.c_uint32), ("duration", ctypes.c_uint32),
                ("ctx_size_in", ctypes.c_uint32), ("ctx_size_out", ctypes.c_uint32),
                ("ctx_in", ctypes.c_char_p), ("ctx_out", ctypes.c_void_p),
                ("flags", ctypes.c_uint32), ("cpu", ctypes.c_uint32)]


def _bpf(command, attr):
    result = _syscall(_SYS_BPF, command, ctypes.byref(attr), ctypes.c_long(ctypes.sizeof(attr)))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class Program:
    """A loaded program. Each way to run it returns the verdict and the frame that came out."""

    def __init__(self, prog_id):
        self.fd = _bpf(_PROG_GET_FD_BY_ID, (ctypes.c_uint32 * 3)(prog_id))
        self._out = ctypes.create_string_buffer(_MAX_FRAME)
        self._attr = _TestRun(prog_fd=self.fd, data_out=ctypes.addressof(self._out))

    def close(self):
        os.close(self.fd)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def run(self, frame, context=None, flags=0):
        attr = self._attr
        attr.flags = flags
        attr.data_in, attr.data_size_in, attr.data_size_out = frame, len(frame), _MAX_FRAME
        attr.ctx_in, attr.ctx_size_in, attr.ctx_size_out = context, len(context or b""), 0
        _bpf(_PROG_TEST_RUN, attr)
        return attr.retval, ctypes.string_at(self._out, attr.data_size_out)

    def xdp(self, frame, ifindex=0):
        """A frame that does not fit one page reaches the program as several buffers.

        The kernel takes an `ifindex` only if that interface has XDP receive queues, which a veth
        has while it is up with a native program.
        """
        frame = bytes(frame)
        xdp_md = struct.pack("6I", 0, len(frame), 0, ifindex, 0, 0) if ifindex else None
        return self.run(frame, xdp_md)

    def tc(self, frame, ifindex=0, gso_size=0, flags=0):
        """The frame counts as addressed to this host if it has the MAC of `ifindex`."""
        return self.run(bytes(frame), struct.pack("40xI132xI12x", ifindex, gso_size), flags)
