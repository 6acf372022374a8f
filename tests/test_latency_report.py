"""The latency report of a run that took only some of the benchmarks."""

import pytest

from bench.measuring import Timing
from bench.report import TRADEOFF, Report


@pytest.mark.parametrize("timed", [False, True])
def test_the_plot_is_written_only_if_it_has_a_point(tmp_path, monkeypatch, timed):
    monkeypatch.setattr(Report, "hardware", lambda self: "a machine")
    report = Report("cpu")
    if timed:
        report.timings[TRADEOFF["ADMM"][0]] = Timing(0.01, 0.01, 0.01, None, -20.0)
    assert report.write(tmp_path) == (tmp_path / "latency-cpu.md").read_text()
    assert (tmp_path / "tradeoff-cpu.png").exists() == timed
