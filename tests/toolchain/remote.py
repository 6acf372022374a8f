"""Builds native/driver.cpp, and stands in for the extension by sending its calls there."""

import contextlib
import ctypes
import math
import os
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import pytest

from cepfast.ops import extension

ROOT = Path(__file__).parents[2]
ASAN = "-fsanitize=address,undefined -fno-sanitize-recover=all"
TSAN = "-fsanitize=thread"
GAIN, SIGNAL, GRAD_CHANNEL, GRAD_LOG_SCALE, OPERANDS = 2, 4, 6, 7, 9


def require(*programs):
    """Skip without a program, except in CI, which has installed them all."""
    for program in programs:
        if not shutil.which(program):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout + done.stderr


def build(folder, flags, **definitions):
    require("cmake", "ninja")
    defined = [
        f"-D{key}={value}" for key, value in {"CMAKE_CXX_FLAGS": flags, **definitions}.items()
    ]
    run("cmake", "-G", "Ninja", "-S", Path(__file__).parent / "native", "-B", folder, *defined)
    run("cmake", "--build", folder, "--parallel", os.cpu_count())
    return folder / "driver"


class DriverDiedError(Exception):
    pass


class Remote:
    def __init__(self, process, log):
        self.process, self.log = process, log
        self.shared_bytes = self.workspace_bytes = None

    def run_cpu(self, settings, views, threads):
        *options, w_alpha, w_beta, sums, chunk_size, of_mui = settings
        iterations, real = options[1], 8 if options[6] else 4
        views = [*views, *[None] * (OPERANDS - len(views))]
        problems = math.prod(views[SIGNAL][1][:-1])
        repeats = problems // math.prod(views[GRAD_CHANNEL][1][:-2]) if views[GRAD_CHANNEL] else 1
        slices = -(-repeats // (chunk_size or 1))
        chunks = problems // repeats * slices if slices > 1 else -(-problems // (chunk_size or 1))

        spans = [(w_alpha, iterations * real), (w_beta, iterations * real)]
        spans.append((sums, chunks * (2 * iterations + 1) * 8))
        layouts = b""
        for operand, view in enumerate(views):
            address, shape, strides = view or (0, (), ())
            entries = 1 + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
            entries *= slices if operand == GRAD_CHANNEL else 1
            spans.append(
                (address, entries * real * (1 if operand in (GAIN, GRAD_LOG_SCALE) else 2))
            )
            layouts += struct.pack(f"{1 + 2 * len(shape)}q", len(shape), *shape, *strides)
        contents = [ctypes.string_at(address, size) if address else b"" for address, size in spans]

        request = struct.pack("4q2d3q", *options, chunk_size, of_mui)
        request += b"".join(struct.pack("q", len(data)) + data for data in contents) + layouts
        self.process.stdin.write(request)
        self.process.stdin.flush()
        *status, self.shared_bytes, self.workspace_bytes = struct.unpack("4q", self._read(32))
        outputs = {2, *range(3 + SIGNAL + bool(chunk_size), 3 + OPERANDS)}
        for index, ((address, _), before) in enumerate(zip(spans, contents, strict=True)):
            after = self._read(len(before))
            assert index in outputs or after == before, "a kernel wrote to an input"
            if index in outputs and address:
                ctypes.memmove(address, after, len(after))
        return tuple(status)

    def _read(self, size):
        data = self.process.stdout.read(size)
        if len(data) < size:
            self.process.wait()
            self.log.seek(0)
            raise DriverDiedError(self.log.read(5000).decode())
        return data


@contextlib.contextmanager
def kernels_in(*command, **environment):
    """Within this, every native call of the library runs in ``command``."""
    options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, stderr=log, env={**os.environ, **options, **environment}, **pipes
        ) as process,
    ):
        remote = Remote(process, log)
        with mock.patch.object(extension.load(), "run_cpu", remote.run_cpu):
            yield remote
