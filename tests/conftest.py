import gc

import pytest
import torch

from cepfast.cli import main
from cepfast.ops import extension


@pytest.fixture(params=extension.load().instruction_sets())
def instruction_set(request):
    native = extension.load()
    native.select(request.param)
    yield request.param
    native.select(native.instruction_set)


@pytest.fixture(autouse=True)
def _seeded():
    # torch.manual_seed takes milliseconds, to record a stack for each unused kind of device.
    (torch if torch.cuda.is_available() else torch.default_generator).manual_seed(0)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        code = main(line.split())
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return command
