"""``cepfast info``"""

from argparse import Namespace

import cepfast
from cepfast.cli import report


def run(options: Namespace) -> None:
    facts = cepfast.info()
    rows = [
        (name.replace("_", " "), " ".join(value) if isinstance(value, list) else value)
        for name, value in facts.items()
        if value not in (None, [])
    ]
    report.show(options, facts, [("cepfast", ("", ""), rows)])
