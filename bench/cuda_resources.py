"""Registers, spills, occupancy and the inner loop's share of FMAs, from nvcc's output alone.

Run `python -m bench.cuda_resources`. It needs nvcc, and nvdisasm from the `dev` extra, but no GPU.
"""

import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

from cepfast.cli.report import markdown

SOURCES = Path(__file__).parents[1] / "csrc"

# The float32 kernels at 16 x 64: a pattern for the mangled name, and the shared memory in bytes
# with 20 iterations and the weights' gradients, which the emulation tests check.
KERNELS = {
    "CEPNet": (r"6CepnetE.*WarpTeam", 0),
    "RMO-CG": (r"5RmoCgE.*WarpTeam", 0),
    "ADMM": (r"4AdmmE.*WarpTeam", 4352),
    "Sequential GD": (r"SequentialE.*BlockTeamIffLb1", 10_176),
    "CEPNet backward": (r"CepnetBackward.*WarpTeam", 31_120),
    "ADMM backward": (r"AdmmBackward.*WarpTeam", 37_040),
    "RMO-CG backward": (r"RmoCgBackward.*WarpTeam", 31_120),
}
_SHARED_KB_PER_SM = {80: 164, 90: 228}


class Resources(NamedTuple):
    registers: int
    spill_bytes: int  # and any other use of local memory
    shared_bytes: int
    warps_per_sm: int  # of 64
    loop_instructions: int
    loop_fmas: int


def _output(*command: object) -> str:
    arguments = list(map(str, command))
    return subprocess.check_output(arguments, stderr=subprocess.STDOUT, text=True)


def nvdisasm() -> Path:
    from_pip = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm")
    return next(from_pip, None) or Path(shutil.which("nvdisasm") or "nvdisasm")


def _inner_loop(listing: str) -> list[str]:
    """Of the innermost loops that hold two products with A, the one richest in FMAs."""
    opcodes, labels, loops = [], {}, []
    for label, opcode, rest in re.findall(
        r"^(\.L\w+):|\*/\s+(?:@!?\w+ )?([A-Z][A-Z0-9]*)(.*)", listing, re.M
    ):
        if label:
            labels[label] = len(opcodes)
            continue
        opcodes.append(opcode)
        target = re.search(r"\.L\w+", rest)
        if opcode == "BRA" and target and target[0] in labels:
            loops.append((labels[target[0]], len(opcodes)))
    heavy = [(a, b) for a, b in loops if opcodes[a:b].count("FFMA") >= 256]
    inner = [
        (a, b) for a, b in heavy if not any(a <= c and d <= b and d - c < b - a for c, d in heavy)
    ]
    return max(
        (opcodes[a:b] for a, b in inner),
        key=lambda loop: loop.count("FFMA") / len(loop),
        default=[],
    )


def measure(architecture: int) -> dict[str, Resources]:
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernels.cubin"
        flags = ("-std=c++17", "-O3", "-DCEPFAST_DEVICE_CODE", "-Xptxas=-v", f"-I{SOURCES}")
        log = _output(
            "nvcc",
            *flags,
            f"-arch=sm_{architecture}",
            "-cubin",
            SOURCES / "cuda/float.cu",
            "-o",
            cubin,
        )
        listings = _output(nvdisasm(), "--print-code", cubin).split("\n.text.")[1:]
    found = {}
    for name, (pattern, shared) in KERNELS.items():
        (entry,) = (
            part
            for part in log.split("Compiling entry")[1:]
            if re.search(pattern, part.split("\n")[0])
        )
        (listing,) = (part for part in listings if re.search(pattern, part.split("\n")[0]))
        registers = int(re.findall(r"Used (\d+) registers", entry)[0])
        spills = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", entry)))
        # Each of these blocks is one warp. An SM has four files of 16K registers, and 32 blocks.
        by_registers = 4 * (16384 // (32 * -(-registers // 8) * 8))
        warps = min(32, by_registers, _SHARED_KB_PER_SM[architecture] * 1024 // (shared + 1024))
        loop = _inner_loop(listing) if "Warp" in pattern else []  # a sweep has no such products
        found[name] = Resources(registers, spills, shared, warps, len(loop), loop.count("FFMA"))
    return found


def main() -> None:
    rows = [
        (
            name,
            f"sm_{architecture}",
            *found[:4],
            f"{found.loop_fmas / found.loop_instructions:.0%} of {found.loop_instructions}"
            if found.loop_fmas
            else "",
        )
        for architecture in _SHARED_KB_PER_SM
        for name, found in measure(architecture).items()
    ]
    header = (
        "Kernel",
        "GPU",
        "Registers",
        "Spills",
        "Shared bytes",
        "Warps per SM, of 64",
        "FMAs in the inner loop",
    )
    print(markdown([("float32 at 16 × 64", header, rows)]))


if __name__ == "__main__":
    main()
