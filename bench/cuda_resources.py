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


class Kernel(NamedTuple):
    """In float32. The emulation tests check its threads and shared memory."""

    method: str
    size: tuple[int, int]
    pattern: str  # for the mangled name
    threads: int
    shared_bytes: int


_SMALL, _PAPER, _LARGE = "WarpTeamIfLi4E", "WarpTeamIfLi8E", "WarpTeamIfLi16E"
_RESIDENT, _HALF = r"BlockTeamIffL\w*?FormE1E", r"BlockTeamIffL\w*?FormE2E"
KERNELS = [
    Kernel("CEPNet", (8, 32), f"6CepnetE.*{_SMALL}", 32, 0),
    Kernel("CEPNet", (16, 64), f"6CepnetE.*{_PAPER}", 32, 0),
    Kernel("CEPNet", (32, 128), f"6CepnetE.*{_LARGE}", 128, 2048),
    Kernel("CEPNet", (16, 256), f"6CepnetE.*{_RESIDENT}", 256, 40_640),
    Kernel("RMO-CG", (16, 64), f"5RmoCgE.*{_PAPER}", 32, 0),
    Kernel("ADMM", (8, 32), f"4AdmmE.*{_SMALL}", 32, 2304),
    Kernel("ADMM", (16, 64), f"4AdmmE.*{_PAPER}", 32, 4352),
    Kernel("ADMM", (32, 128), f"4AdmmE.*{_LARGE}", 128, 35_840),
    Kernel("Sequential GD", (16, 64), f"SequentialE.*{_HALF}", 32, 19_840),
    Kernel("Margin", (16, 64), f"6MarginE.*{_HALF}", 32, 26_240),
    Kernel("CEPNet backward", (16, 64), f"CepnetBackward.*{_PAPER}", 32, 0),
    Kernel("ADMM backward", (16, 64), f"AdmmBackward.*{_PAPER}", 32, 4352),
]
# Of one SM: shared KB, blocks and warps. sm_86 is as sm_89, but for its 16 blocks.
ARCHITECTURES = {80: (164, 32, 64), 89: (100, 24, 48), 90: (228, 32, 64)}


class Resources(NamedTuple):
    registers: int
    spill_bytes: int  # and any other use of local memory
    generic_accesses: int  # loads and stores that name no memory
    warps_per_sm: int
    loop_instructions: int
    loop_fmas: int


def _output(*command: object) -> str:
    arguments = list(map(str, command))
    return subprocess.check_output(arguments, stderr=subprocess.STDOUT, text=True)


def nvdisasm() -> Path:
    from_pip = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm")
    return next(from_pip, None) or Path(shutil.which("nvdisasm") or "nvdisasm")


def _inner_loop(listing: str, fmas: int) -> list[str]:
    """Of the innermost loops with the ``fmas`` of two products, the one richest in them."""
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
    heavy = [(a, b) for a, b in loops if opcodes[a:b].count("FFMA") >= fmas]
    inner = [
        (a, b) for a, b in heavy if not any(a <= c and d <= b and d - c < b - a for c, d in heavy)
    ]
    return max(
        (opcodes[a:b] for a, b in inner),
        key=lambda loop: loop.count("FFMA") / len(loop),
        default=[],
    )


def _warps_per_sm(kernel: Kernel, registers: int, architecture: int) -> int:
    """An SM has four files of 16K registers, and each block takes 1 KB of its shared memory."""
    shared_kb, most_blocks, most_warps = ARCHITECTURES[architecture]
    warps = min(4 * (16384 // (32 * -(-registers // 8) * 8)), most_warps)
    each = kernel.threads // 32
    return each * min(warps // each, most_blocks, shared_kb * 1024 // (kernel.shared_bytes + 1024))


def _assembled(ptx: Path, architecture: int) -> dict[Kernel, Resources]:
    entries = re.findall(r"\.entry (\w+)", ptx.read_text())
    names = {k: next(name for name in entries if re.search(k.pattern, name)) for k in KERNELS}
    cubin, only = ptx.with_suffix(".cubin"), ",".join(names.values())
    options = ("-Xptxas=-v", f"--entries={only}", f"-arch=sm_{architecture}", "-cubin")
    logs = _output("nvcc", *options, ptx, "-o", cubin).split("Compiling entry")[1:]
    listings = _output(nvdisasm(), "--print-code", cubin).split("\n.text.")[1:]
    found = {}
    for kernel, name in names.items():
        log, listing = (
            next(p for p in parts if name in p.split("\n")[0]) for parts in (logs, listings)
        )
        registers = int(re.findall(r"Used (\d+) registers", log)[0])
        spills = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", log)))
        generic = len(re.findall(r"\s(?:LD|ST)[. ]", listing))
        fmas = 8 * kernel.size[0] * kernel.size[1] // kernel.threads
        loop = _inner_loop(listing, fmas) if "Warp" in kernel.pattern else []
        warps = _warps_per_sm(kernel, registers, architecture)
        found[kernel] = Resources(registers, spills, generic, warps, len(loop), loop.count("FFMA"))
    return found


def measure() -> dict[int, dict[Kernel, Resources]]:
    """As the default build makes them: all from the PTX of the oldest GPU."""
    with tempfile.TemporaryDirectory() as folder:
        ptx = Path(folder) / "kernels.ptx"
        flags = ("-std=c++17", "-DCEPFAST_DEVICE_CODE", f"-I{SOURCES}", "-arch=compute_75", "-ptx")
        _output("nvcc", *flags, SOURCES / "cuda/complex64.cu", "-o", ptx)
        return {architecture: _assembled(ptx, architecture) for architecture in ARCHITECTURES}


def main() -> None:
    measured, rows = measure(), []
    for kernel in KERNELS:
        each = [found[kernel] for found in measured.values()]
        first = each[0]
        rows.append(
            (
                kernel.method,
                "{} × {}".format(*kernel.size),
                " / ".join(str(found.registers) for found in each),
                kernel.shared_bytes,
                " / ".join(str(found.warps_per_sm) for found in each),
                max(found.spill_bytes for found in each),
                max(found.generic_accesses for found in each),
                f"{first.loop_fmas / first.loop_instructions:.0%}" if first.loop_fmas else "",
            )
        )
    header = ("Kernel", "Size", "Registers", "Shared bytes", "Warps per SM", "Spills")
    title = f"float32 on {' / '.join(f'sm_{number}' for number in measured)}"
    print(markdown([(title, (*header, "Generic accesses", "FMAs in the inner loop"), rows)]))


if __name__ == "__main__":
    main()
