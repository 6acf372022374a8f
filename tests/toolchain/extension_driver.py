"""native/driver.cpp's job, done by the installed extension, with no torch: to run under qemu."""

import ctypes
import importlib.util
import struct
import sys

spec = importlib.util.spec_from_file_location("_native", sys.argv[1])
native = importlib.util.module_from_spec(spec)
spec.loader.exec_module(native)
assert native.instruction_sets() == ["baseline"], native.instruction_sets()


def read(form):
    data = sys.stdin.buffer.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        sys.exit()
    return struct.unpack(form, data)


while True:
    *options, chunk_size, of_mui = read("4q2d3q")
    contents = [read(f"{read('q')[0]}s")[0] for _ in range(12)]
    buffers = [ctypes.create_string_buffer(data, len(data)) for data in contents]
    addresses = [ctypes.addressof(buffer) if len(buffer) else 0 for buffer in buffers]
    views = []
    for address in addresses[3:]:
        form = f"{read('q')[0]}q"
        view = (address, read(form), read(form))
        views.append(view if address else None)
    status = native.run_cpu((*options, *addresses[:3], chunk_size, of_mui), tuple(views), 1)
    sys.stdout.buffer.write(struct.pack("4q", *status, 0, 0) + b"".join(map(bytes, buffers)))
    sys.stdout.buffer.flush()
