"""The examples, and the Python in the README and the docs, run as they are written."""

import re
import runpy

import pytest

import cepfast
from tests import common
from tests.common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def numbers_from(script, capsys):
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    return [float(word) for word in re.findall(r"-?\d[\d.e+-]*", capsys.readouterr().out)]


def test_numpy(capsys):
    assert numbers_from("numpy_quickstart.py", capsys)[0] < -45


@pytest.mark.slow
def test_training_inside_a_model(capsys):
    before, after = numbers_from("train_inside_a_model.py", capsys)
    assert after < before - 1


@pytest.mark.slow
def test_training_an_estimator(capsys):
    rates = numbers_from("train_an_estimator.py", capsys)[1::2]
    assert rates[-1] < 0.6 * rates[0]


@pytest.mark.slow
def test_sionna_link(capsys):
    pytest.importorskip("sionna.phy")
    numbers = numbers_from("sionna_link.py", capsys)
    for rates in (numbers[1::3], numbers[2::3]):
        assert rates == sorted(rates, reverse=True)
        assert rates[-1] < 1e-3 < 1e-2 < rates[0]


@pytest.mark.slow
def test_sionna_ofdm(capsys):
    pytest.importorskip("sionna.phy")
    numbers = numbers_from("sionna_ofdm.py", capsys)
    linear, own = numbers[1::5], numbers[3::5]
    assert all(ours <= theirs for ours, theirs in zip(own, linear, strict=True))
    assert max(own[2], linear[4]) < 0.1 < 0.5 < min(own[0], linear[2])
    assert min(numbers[2::5] + numbers[4::5]) >= 45


@pytest.mark.slow
def test_admm_is_near_the_bound_on_sionnas_channels():
    pytest.importorskip("sionna.phy").config.seed = 0
    H = runpy.run_path(ROOT / "examples" / "sionna_link.py")["uma_channels"](48)[:, None].cpu()
    s = cepfast.channels.symbols((48, 20), seed=0)
    assert 0 < common.mui_db("admm", s, H) - common.decibels(cepfast.mui_lower_bound(s, H)) < 0.8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs_and_its_links_exist(page, tmp_path, monkeypatch):
    text = page.read_text()
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_interface_page_names_all_that_is_public():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in cepfast.__all__ if f"`{name}" not in text] == []
