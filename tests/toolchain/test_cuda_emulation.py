"""The unchanged .cu files, executed on the CPU: plain, under ASan with UBSan, and under TSan."""

import functools
import itertools
import platform
import shutil

import pytest
import torch

import cepfast
from bench import cuda_resources
from cepfast.ops.gradients import mui_and_gradient
from tests import common
from tests.common import DIFFERENTIABLE, each_dtype, each_kernel
from tests.toolchain.remote import ASAN, ROOT, TSAN, DriverDiedError, build, kernels_in

pytestmark = [
    pytest.mark.toolchain,
    pytest.mark.skipif(platform.machine() != "x86_64", reason="the fibers are written for x86-64"),
]

FLAGS = {"plain": "-O1", "asan": f"-Og {ASAN}", "tsan": f"-Og {TSAN}"}
SMALL_GPU = {"EMULATED_SHARED_BYTES": "16000"}  # so that every variant is reached at a small size

# Each bug is a change to a copy of the sources, switched on by the environment.
BUGS = {
    "barrier": (
        "block_team.cuh",
        "sync();\n    for (int u = threadIdx.x / kWarp",
        "sync();",
        "if (!{}) sync();",
    ),
    "syncwarp": ("warp_team.cuh", "__syncwarp();", "__syncwarp();", "if (!{}) __syncwarp();"),
    "overflow": ("block_team.cuh", "take<T>(call.users)", "call.users", "call.users - {}"),
    "divergence": (
        "block_team.cuh",
        "{ __syncthreads(); }",
        "__sync",
        "if (threadIdx.x || !{}) __sync",
    ),
}


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    @functools.cache
    def built(kind, planted=False):
        folder, sources = tmp_path_factory.mktemp(kind), ROOT / "csrc"
        if planted:
            sources = shutil.copytree(sources, folder / "csrc")
            for bug, (name, place, old, new) in BUGS.items():
                text = (sources / "cuda" / name).read_text()
                assert text.count(place) == 1, f"the place of the bug {bug!r} has changed"
                changed = place.replace(old, new.format(f'emulation::planted("{bug}")'))
                (sources / "cuda" / name).write_text(text.replace(place, changed))
        return build(folder, FLAGS[kind], EMULATE_CUDA="ON", SOURCES=sources)

    return built


def check(kernel, users, antennas, **options):
    common.check_forward(kernel, users, antennas, iterations=3, **options)
    if kernel in DIFFERENTIABLE:
        common.check_backward(kernel, users, antennas, **options)


@each_kernel
@each_dtype
@pytest.mark.parametrize("size", [(1, 1), (3, 7), (13, 50), (16, 64), (17, 64), (16, 65), (40, 33)])
def test_both_sides_of_the_warp_team(driver, kernel, dtype, size):
    with kernels_in(driver("plain")):
        check(kernel, *size, dtype=dtype)


@each_kernel
@each_dtype
def test_both_sides_of_each_memory_threshold(driver, kernel, dtype):
    """As antennas are added, the tape leaves the chip, then H, then the vectors."""
    users = 3
    with kernels_in(driver("plain"), **SMALL_GPU) as remote:

        def use(antennas, backward):
            s, H = common.problem(1, users, antennas, dtype)
            x = common.precoder(kernel, 3)(s.requires_grad_(backward), H.requires_grad_(backward))
            if backward:
                x.backward(x.detach())
            return remote.shared_bytes

        def drops(sizes, backward):
            """Shared memory grows with the antennas, except at a threshold."""
            used = [(n, use(n, backward)) for n in sizes]
            return [
                (n, m) for (n, before), (m, after) in itertools.pairwise(used) if after < before
            ]

        for backward in (False, True) if kernel in DIFFERENTIABLE else (False,):
            coarse = drops(range(65, 7000 // dtype.itemsize, 16), backward)
            assert remote.workspace_bytes > 0
            assert len(coarse) >= 2
            for low, high in coarse:
                for antennas in drops(range(low, high + 1), backward)[0]:
                    compare = common.check_backward if backward else common.check_forward
                    compare(kernel, users, antennas, dtype=dtype, iterations=3)


@pytest.mark.parametrize("kind", ["asan", "tsan"])
@each_kernel
@each_dtype
def test_every_variant_under_sanitizers(driver, kind, kernel, dtype):
    with kernels_in(driver(kind)):
        for size in [(5, 37), (18, 35)]:  # a warp; a block of two warps, with H on chip
            check(kernel, *size, batch=2, dtype=dtype)
    with kernels_in(driver(kind), EMULATED_SHARED_BYTES="2000") as remote:
        for size in [(3, 9), (3, 131)]:  # a warp with its tape off chip; a streaming block
            check(kernel, *size, batch=2, dtype=dtype)
        assert remote.workspace_bytes > 0


@pytest.mark.parametrize("kind", FLAGS)
@each_dtype
def test_the_gain(driver, kind, dtype):
    with kernels_in(driver(kind)):
        for size in [(1, 1), (5, 37), (35, 40)]:
            common.check_gain(*size, batch=2, dtype=dtype)
    with kernels_in(driver(kind), EMULATED_SHARED_BYTES="2000") as remote:
        common.check_gain(3, 131, batch=2, dtype=dtype)
        assert remote.workspace_bytes > 0


def test_bad_input_gives_nan_for_its_gain_alone(driver):
    H, noise = common.problem(4, 3, 9)[1], torch.tensor([0.1, 0.1, 0, 0.1])
    H[1, 2, 3] = torch.inf
    with kernels_in(driver("plain")):
        assert cepfast.choose_gain(H, noise).isnan()[:, 0].tolist() == [False, True, True, False]


@pytest.mark.parametrize("kind", ["plain", "tsan"])
@pytest.mark.parametrize("size", [(2, 5), (2, 65)])
def test_blocks_that_take_many_problems(driver, kind, size):
    with kernels_in(driver(kind)):
        common.check_forward("admm", *size, batch=70, iterations=1)
        common.check_backward("cepnet", *size, batch=70, iterations=2)


def test_the_size_limits_and_shared_memory_past_the_default(driver):
    with kernels_in(driver("plain")) as remote:
        common.check_forward("exact", 256, 4096, batch=1, iterations=2)
        common.check_forward("cepnet", 32, 128, batch=1, iterations=2)
        assert remote.shared_bytes > 48 * 1024
        assert remote.workspace_bytes == 0


@pytest.mark.parametrize("antennas", [24, 70])
def test_scales_bounds_and_the_training_step(driver, antennas):
    s, H = common.problem(2, 9, antennas)
    net = common.precoder("cepnet", 3)

    def results():
        step = mui_and_gradient(s, H, net.w_alpha, net.w_beta, normalize=True)
        bound = cepfast.mui_lower_bound(3 * s[:1], H[:1])
        far = cepfast.precode(30 * s, H)
        return step, bound, far, net(1e-100 * s, 1e-100 * H), net(s, H.mT.contiguous().mT)

    expected = results()
    with kernels_in(driver("plain")):
        for found, wanted in zip(results(), expected, strict=True):
            common.assert_close(found, wanted, 1e-9)


@each_kernel
@pytest.mark.parametrize("antennas", [8, 70])
def test_bad_input_gives_nan_for_its_problem_alone(driver, kernel, antennas):
    s, H = common.problem(6, 3, antennas)
    gain, x0 = torch.ones(6, 3, dtype=torch.float64), common.normal(6, antennas, seed=1)
    method = common.precoder(kernel, 2)
    expected = method(s, H, gain=gain, x0=x0)
    s[1, 2], H[2, 1, 5], gain[3, 0], x0[4, 7] = torch.nan, torch.inf, -1, torch.nan
    with kernels_in(driver("plain")):
        x = method(s, H, gain=gain, x0=x0)
    assert x[1:5].isnan().all()
    common.assert_close(x[[0, 5]], expected[[0, 5]], 1e-9)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ("35", "driver is too old: it supports CUDA 12.2 and cepfast was built with 13.0"),
        ("222", "driver is too old"),
        ("209", "CUDAARCHS=native"),
    ],
)
def test_launch_errors_name_the_remedy(driver, error, message):
    with (
        kernels_in(driver("plain"), EMULATED_LAUNCH_ERROR=error, EMULATED_DRIVER="12020"),
        pytest.raises(DriverDiedError, match=message),
    ):
        cepfast.precode(*common.problem(1, 2, 8))


@pytest.mark.parametrize(
    ("bug", "kind", "antennas", "report"),
    [
        ("barrier", "tsan", 70, "data race"),
        ("syncwarp", "tsan", 20, "data race"),
        ("overflow", "asan", 70, "AddressSanitizer"),
        ("divergence", "asan", 70, "deadlock"),
    ],
)
def test_the_checks_catch_a_planted_bug(driver, bug, kind, antennas, report):
    with kernels_in(driver(kind, planted=True)):
        check("cepnet", 4, antennas)
    with (
        kernels_in(driver(kind, planted=True), PLANTED_BUG=bug),
        pytest.raises(DriverDiedError, match=report),
    ):
        check("cepnet", 4, antennas)


def test_shared_memory_at_the_papers_size_is_as_documented(driver):
    s, H = common.paper_problems(1)
    found = {}
    with kernels_in(driver("plain")) as remote:
        for name, method in {
            "CEPNet": "cepnet",
            "RMO-CG": "rmo_cg",
            "ADMM": "admm",
            "Sequential GD": "sequential_gd",
        }.items():
            x = cepfast.precode(s.requires_grad_(method != "sequential_gd"), H, method)
            found[name] = remote.shared_bytes
            if x.requires_grad:
                x.backward(x.detach())
                found[f"{name} backward"] = remote.shared_bytes
    assert found == {name: shared for name, (_, shared) in cuda_resources.KERNELS.items()}
