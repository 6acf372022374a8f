"""How a kernel call travels to a driver and back. It needs no torch, so that it starts quickly.

A call is a line for each setting, `name value`; for each array a line `name real_bytes size rank
*shape *strides` and then its `size` bytes; and the line `run`. The reply is six int64 (the three
counts of `Status`, threads, shared and workspace bytes), then the bytes of each array again.
"""

import struct

REPLY = struct.Struct("6q")


def request(settings, arrays):
    """``arrays`` has ``(real_bytes, shape, strides, contents)`` by name."""

    def line(*words):
        return " ".join(str(int(w) if isinstance(w, bool) else w) for w in words).encode() + b"\n"

    lines = [line(name, value) for name, value in settings.items()]
    for name, (real_bytes, shape, strides, contents) in arrays.items():
        lines += [line(name, real_bytes, len(contents), len(shape), *shape, *strides), contents]
    return b"".join(lines) + line("run")


def read_request(stream):
    """What ``request`` was given, or ``None`` at the end."""
    settings, arrays = {}, {}
    while words := stream.readline().decode().split():
        name, *values = words
        if name == "run":
            return settings, arrays
        if name in ("solver", "modulations"):
            settings[name] = values[0]
        elif len(values) == 1:
            settings[name] = int(values[0]) if values[0].isdigit() else float(values[0])
        else:
            real_bytes, size, rank, *axes = map(int, values)
            arrays[name] = (real_bytes, axes[:rank], axes[rank:], bytearray(stream.read(size)))
    return None
