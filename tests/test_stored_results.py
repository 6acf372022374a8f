"""Results that releases stored, in fixtures/, must open for good."""

import json
import pickle
import re
from pathlib import Path
from unittest import mock

import pytest
import torch

import cepfast
from cepfast.cli import main
from tests import common

FIXTURES = Path(__file__).parent / "fixtures"


def unpickled(name):
    return pickle.loads((FIXTURES / name).read_bytes())


def fields(value):
    return {key: fields(field) for key, field in value.items()} if isinstance(value, dict) else None


def test_a_pickled_simulation_opens_whole():
    stored = unpickled("simulation-v1.pickle")
    assert stored["admm"].bit_errors.tolist() == [905, 199]
    assert stored["rzf"].rate.low.tolist() == pytest.approx([2.08141031, 4.95667666])
    assert stored.to_dict()["settings"]["channels"] == "rayleigh"
    fresh = cepfast.simulate(["admm", "rzf"], users=4, antennas=16, snr_db=[0, 10], vectors=10)
    assert type(stored) is type(fresh)
    assert fields(stored.to_dict()) == fields(fresh.to_dict())


def test_a_pickled_training_opens_whole():
    stored = unpickled("training-v1.pickle")
    assert stored.validation_db == stored.history["validation_db"][1] == -7.98376877975368
    assert stored.net.trained_for == {"users": 4, "antennas": 16, "channel": "rayleigh"}
    expected = torch.tensor([0.7789, 0.4703, 0.8])
    torch.testing.assert_close(stored.net.w_beta.detach(), expected, rtol=0, atol=1e-4)
    common.assert_constant_envelope(stored.net(*common.problem(2, 4, 16)).detach())


@pytest.mark.parametrize("name", ["simulation-v1.pickle", "training-v1.pickle"])
def test_new_pickles_name_the_same_modules_and_carry_a_version(name):
    def modules(data):
        return set(re.findall(rb"cepfast[a-z_.]*", data))

    again = pickle.dumps(unpickled(name))
    assert modules(again) == modules((FIXTURES / name).read_bytes())
    assert repr(pickle.loads(again)) == repr(unpickled(name))
    with (
        mock.patch("cepfast.files.pickles.FORMAT_VERSION", 0),
        pytest.raises(ValueError, match="newer cepfast"),
    ):
        pickle.loads(again)


def test_reproduce_still_writes_every_field_of_its_results(tmp_path):
    def within(old, new):
        return old is None or all(key in new and within(old[key], new[key]) for key in old)

    stored = json.loads((FIXTURES / "results-v1.json").read_text())
    assert main(["reproduce", "--vectors", "20", "-o", str(tmp_path)]) == 0
    fresh = json.loads((tmp_path / "results.json").read_text())
    assert within(fields(stored), fields(fresh))
    assert fields(stored["claims"][0]) == fields(fresh["claims"][0])
    assert (fresh["format"], fresh["format_version"]) == (stored["format"], 1)
