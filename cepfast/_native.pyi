from collections.abc import Callable

# An address, a shape, and strides in elements.
_Array = tuple[int, tuple[int, ...], tuple[int, ...]]

version: str
source_digest: str
openmp: bool
cuda_architectures: str  # empty in a build without CUDA, which lacks the two CUDA functions too

def instruction_sets() -> list[str]: ...
def select(instruction_set: str, /) -> None: ...
def peak_flops() -> float: ...
def run_cpu(
    settings: tuple[float, ...], arrays: tuple[_Array | None, ...], threads: int, /
) -> tuple[int, int]: ...
def sum_paths(
    paths: int,
    rows: int,
    count_paths: int,
    count_rows: int,
    antennas: int,
    wide: bool,
    threads: int,
    /,
) -> None: ...
def cuda_obstacle() -> str: ...
def run_cuda(
    settings: tuple[float, ...],
    arrays: tuple[_Array | None, ...],
    device: int,
    stream: int,
    allocate: Callable[[int], int],
    /,
) -> None: ...
