"""Image files written byte by byte, in the layouts that Pillow cannot write."""

import struct
import zlib

import numpy as np

WHITE_IS_ZERO, GREY, RGB, CMYK = 0, 1, 2, 5


def write_tiff(path, values, meaning=GREY, order="<", deflate=False, tags=None, data=None):
    values = np.atleast_3d(values)
    height, width, channels = values.shape
    data = data or values.astype(values.dtype.newbyteorder(order)).tobytes()
    data = zlib.compress(data) if deflate else data
    entries = {
        256: [width],
        257: [height],
        258: [8 * values.itemsize] * channels,
        259: [8 if deflate else 1],
        262: [meaning],
        273: [8],
        277: [channels],
        278: [height],
        279: [len(data)],
        339: [1 + "uif".index(values.dtype.kind)] * channels,
        **(tags or {}),
    }
    body, directory = data + bytes(len(data) % 2), b""
    for tag, numbers in sorted(entries.items()):
        packed = struct.pack(f"{order}{len(numbers)}H", *numbers).ljust(4, b"\0")
        if len(packed) > 4:
            packed, body = struct.pack(f"{order}I", 8 + len(body)), body + packed
        directory += struct.pack(f"{order}HHI", tag, 3, len(numbers)) + packed
    header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(body))
    path.write_bytes(header + body + struct.pack(f"{order}H", len(entries)) + directory + bytes(4))


def write_deep_png(path, values, clear=None, claimed_size=None):
    def chunk(name, data):
        return (
            struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        )

    height, width, channels = (values := np.atleast_3d(values).astype(">u2")).shape
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    header = struct.pack(">IIBBBBB", *(claimed_size or (width, height)), 16, kind, 0, 0, 0)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + (b"" if clear is None else chunk(b"tRNS", np.array(clear, ">u2").tobytes()))
        + chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in values)))
        + chunk(b"IEND", b"")
    )


def _fixed(*numbers):
    return b"".join(struct.pack(">i", round(number * 65536)) for number in numbers)


def _profile(kind, space, connection, tags):
    white = _fixed(0.9642, 1, 0.8249)
    tags = {b"wtpt": b"XYZ \0\0\0\0" + white, **tags}
    table, body, start = struct.pack(">I", len(tags)), b"", 132 + 12 * len(tags)
    for name, data in tags.items():
        table += name + struct.pack(">II", start + len(body), len(data))
        body += data + bytes(-len(data) % 4)
    header = struct.pack(">I4xI", start + len(body), 0x02100000) + kind + space + connection
    return (header + bytes(12) + b"acsp" + bytes(28) + white).ljust(128, b"\0") + table + body


def linear_profile(space):
    """An ICC profile of gamma 1. In RGB it has sRGB's primaries, with red and blue swapped."""
    curve = b"curv" + bytes(8)
    if space == "grey":
        return _profile(b"mntr", b"GRAY", b"XYZ ", {b"kTRC": curve})
    primaries = {
        b"b": (0.4361, 0.2225, 0.0139),
        b"g": (0.3851, 0.7169, 0.0971),
        b"r": (0.1431, 0.0606, 0.7141),
    }
    tags = {name + b"XYZ": b"XYZ \0\0\0\0" + _fixed(*xyz) for name, xyz in primaries.items()}
    return _profile(b"mntr", b"RGB ", b"XYZ ", tags | {name + b"TRC": curve for name in primaries})


def grey_ink_profile():
    """A CMYK profile in which only the black ink shows: half gives L* = 50, or 119 in sRGB."""
    ramp = bytes(range(256))
    table = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + _fixed(1, 0, 0, 0, 1, 0, 0, 0, 1)
    table += 4 * ramp + bytes([255, 128, 128, 0, 128, 128]) * 2**3 + 3 * ramp
    return _profile(b"prtr", b"CMYK", b"Lab ", {b"A2B0": table})
