from pathlib import Path

import pytest

from bench.report import Report

_reports = {}


@pytest.fixture
def report(device):
    return _reports.setdefault(device, Report(device))


def pytest_terminal_summary(terminalreporter):
    for device, report in _reports.items():
        terminalreporter.write_sep("=", f"latency report, also in results/latency-{device}.md")
        terminalreporter.write_line(report.write(Path("results")))
