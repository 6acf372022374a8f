import pytest
import torch

from cepfast.ops import extension


@pytest.fixture(params=["baseline", "avx2", "avx512", "neon"])
def instruction_set(request):
    native = extension.load()
    if request.param not in native.instruction_sets():
        pytest.skip(f"this processor does not run {request.param}")
    native.select(request.param)
    yield request.param
    native.select(native.instruction_set)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
