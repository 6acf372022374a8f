"""Atomic writes, and the JSON documents that cepfast stores."""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

FilePath = str | os.PathLike[str]

_LARGEST_TEXT = 2**26


def check_writable(path: FilePath) -> None:
    """Raise now what writing ``path`` would raise after a long run."""
    folder = Path(path).parent
    if os.path.isdir(path):
        raise IsADirectoryError(f"cannot write {path}: it is a folder; name a file")
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {folder}; create it")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {folder} is read-only")


@contextlib.contextmanager
def atomically(path: FilePath) -> Iterator[BinaryIO]:
    """A new file that replaces ``path`` once it is whole, and vanishes if it never is."""
    check_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read_text(path: FilePath) -> str:
    """The text of a small file, in whichever encoding an editor or a spreadsheet left it."""
    with open(path, "rb") as file:
        data = file.read(_LARGEST_TEXT + 1)
    if len(data) > _LARGEST_TEXT:
        raise ValueError(f"{path} is over {_LARGEST_TEXT >> 20} MB, too large to be cepfast's")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x80")):
        raise ValueError(f"{path} is a workbook, an archive or a pickle, not text; save it as text")
    try:
        # Its rules for byte-order marks and for UTF-16 without one hold for any ASCII start.
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def document(kind: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"cepfast-{kind}", "format_version": version, **content}


def write_json(path: FilePath, content: dict[str, Any], indent: int | None = 1) -> None:
    text = json.dumps(content, indent=indent, allow_nan=False)
    with atomically(path) as file:
        file.write(text.encode() + b"\n")


def read_document(path: FilePath, kind: str, version: int) -> dict[str, Any]:
    text = read_text(path).strip("\x1a \t\r\n")
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not JSON ({error}); restore a copy") from None
    found = content.get("format") if isinstance(content, dict) else None
    if found != f"cepfast-{kind}":
        raise ValueError(f'{path} is not a cepfast {kind} file: its "format" is {found!r}')
    check_version(path, content.get("format_version"), version)
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        raise ValueError("a key appears twice")
    return content


def check_version(path: FilePath, found: Any, newest: int) -> None:
    if type(found) not in (int, float) or not 1 <= found < 2**31 or found % 1:
        raise ValueError(f"{path} has no valid format_version: found {found!r}")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found:g} and this cepfast reads up to {newest}; "
            "upgrade cepfast"
        )
