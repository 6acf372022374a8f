"""What nvcc makes of the kernels."""

import pytest

from bench import cuda_resources
from tests.toolchain.remote import require

pytestmark = pytest.mark.toolchain


@pytest.mark.parametrize("architecture", [80, 90])
def test_the_papers_size_stays_in_registers(architecture):
    require("nvcc", cuda_resources.nvdisasm())
    kernels = cuda_resources.measure(architecture)
    assert {name: found.spill_bytes for name, found in kernels.items()} == dict.fromkeys(kernels, 0)
    for name, found in kernels.items():
        assert name == "Sequential GD" or found.loop_fmas >= 0.55 * found.loop_instructions > 0
