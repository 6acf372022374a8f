from pathlib import Path

import pytest

from bench import report

_timings = {}


@pytest.fixture
def timings():
    return _timings


def pytest_terminal_summary(terminalreporter):
    for device in dict.fromkeys(case.device for case in _timings):
        text = report.write(Path("results"), _timings, device)
        terminalreporter.write_sep("=", f"latency report, also in results/latency-{device}.md")
        terminalreporter.write_line(text)
