"""CEPNet's weight files, described in docs/files.md."""

from pathlib import Path

from cepfast.arguments.limits import one_of
from cepfast.files import atomic, documents
from cepfast.files.weights import table
from cepfast.files.weights.record import FORMAT_VERSION, Record, from_fields

__all__ = ["Record", "check_destination", "read", "shipped", "write"]


def shipped(name: str) -> Path:
    one_of("pretrained network", name, ("multipath", "rayleigh"))
    return Path(__file__).parent / "shipped" / f"{name}.json"


def _is_table(path: atomic.FilePath) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".csv"):
        raise ValueError(f"{path}: a weights file must be named .json or .csv")
    return suffix == ".csv"


def check_destination(path: atomic.FilePath) -> None:
    _is_table(path)
    atomic.check_writable(path)


def write(path: atomic.FilePath, record: Record) -> None:
    fields = record.fields()
    from_fields(path, fields)  # never write what could not be read
    if _is_table(path):
        table.write(path, fields)
    else:
        documents.write_json(path, documents.document("weights", FORMAT_VERSION, fields))


def read(path: atomic.FilePath, normalize: bool | None = None) -> Record:
    if _is_table(path):
        fields = table.read(path)
    else:
        fields = documents.read_document(path, "weights", FORMAT_VERSION)
    if "normalize" not in fields and normalize is None:
        raise ValueError(
            f"{path} does not say whether the steps are normalised; load it with "
            "normalize=False for the paper's network, or normalize=True"
        )
    record = from_fields(path, {"normalize": normalize, **fields})
    if normalize not in (None, record.normalize):
        raise ValueError(f"{path} is for normalize={record.normalize}; leave the argument out")
    return record
