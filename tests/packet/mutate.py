"""A seeded stream of damaged frames, fast enough for millions."""
import random

ETHERNET_HEADER = 14
# Lengths, versions and protocol numbers that steer a parser down another branch.
TELLING_BYTES = bytes([0, 1, 4, 5, 6, 8, 17, 20, 40, 41, 43, 44, 47, 51, 58, 60,
                       0x20, 0x40, 0x45, 0x46, 0x4F, 0x60, 0x80, 0x86, 0xDD, 0xFF])


def mutations(seeds, count, seed, first=12, span=160):
    """Yields `count` frames, each one of `seeds` with up to three changes.

    A change flips a bit, sets a byte, or puts bytes in or takes them out, among the `span` bytes
    from offset `first`. A quarter of the frames are then cut short, and a few are padded.
    """
    seeds = [bytes(frame) for frame in seeds]
    bits = random.Random(seed).getrandbits
    for _ in range(count):
        frame = bytearray(seeds[bits(24) % len(seeds)])
        for _ in range(bits(2)):
            at = first + bits(16) % min(span, len(frame) - first)
            kind = bits(4)
            if kind < 6:
                frame[at] ^= 1 << bits(3)
            elif kind < 11:
                frame[at] = TELLING_BYTES[bits(16) % len(TELLING_BYTES)]
            elif kind < 14:
                frame[at] = bits(8)
            elif kind == 14:
                frame[at:at] = bits(32).to_bytes(4, "big")
            elif len(frame) > ETHERNET_HEADER + 4:
                del frame[at:at + 4]
        ending = bits(4)
        if ending < 4:
            del frame[ETHERNET_HEADER + bits(16) % (len(frame) - ETHERNET_HEADER + 1):]
        elif ending == 4:
            frame += bytes(bits(5))
        yield bytes(frame)
