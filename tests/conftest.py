import pytest
import torch

from cepfast.cli import main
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


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        code = main(line.split())
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return command
