"""native/driver.cpp's job, done by the installed extension, with no torch: to run under qemu."""

import importlib.util
import sys

import numpy as np
import wire

spec = importlib.util.spec_from_file_location("_native", sys.argv[1])
native = importlib.util.module_from_spec(spec)
spec.loader.exec_module(native)
assert native.instruction_sets() == ["baseline"], native.instruction_sets()

while call := wire.read_request(sys.stdin.buffer):
    settings, arrays = call
    views = {}
    for name, (real_bytes, shape, strides, contents) in arrays.items():
        entries = 1 + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
        size = len(contents) // entries
        dtype = f"{'f' if size == real_bytes else 'c'}{size}"
        views[name] = np.ndarray(shape, dtype, contents, 0, [size * stride for stride in strides])
    reply = wire.REPLY.pack(*native.run_cpu(settings, views, 1), 0, 0, 0)
    sys.stdout.buffer.write(reply + b"".join(contents for *_, contents in arrays.values()))
    sys.stdout.buffer.flush()
