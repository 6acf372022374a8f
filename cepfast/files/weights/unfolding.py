"""The fitted part of OFDM's coefficients, which `python -m bench.fit_unfolding` writes."""

from pathlib import Path

from cepfast.files import documents

FORMAT_VERSION = 1
PATH = Path(__file__).parent / "shipped" / "unfolding.json"

Tables = dict[str, list[list[float]]]  # by the name of the iteration's kind


def write(path: Path, tables: Tables) -> None:
    content = documents.document("unfolding", FORMAT_VERSION, {"tables": tables})
    documents.write_json(path, content, None)


def read(path: Path = PATH) -> Tables:
    return documents.read_document(path, "unfolding", FORMAT_VERSION)["tables"]
