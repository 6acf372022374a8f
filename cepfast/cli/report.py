"""What the commands print, and where they may write."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cepfast.files import atomic

Table = tuple[str, Sequence[str], Iterable[Sequence[Any]]]  # title, header, rows


def leads() -> bool:
    """Whether this process speaks and writes for a ``torchrun`` launch."""
    return os.environ.get("RANK", "0") == "0"


def note(message: str) -> None:
    if leads():
        print(message, file=sys.stderr, flush=True)


def show(options: Namespace, content: dict[str, Any], tables: Iterable[Table]) -> None:
    """Print ``content`` with ``--json``, and otherwise the tables."""
    if options.json:
        print(json.dumps(content, indent=1, allow_nan=False))
        return
    from rich import box, console, table

    screen = console.Console(
        markup=False, highlight=False, width=None if sys.stdout.isatty() else 160
    )
    for title, header, rows in tables:
        grid = table.Table(box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False)
        for heading in header:
            grid.add_column(heading, overflow="fold")
        for row in rows:
            grid.add_row(*map(str, row))
        screen.print(title, style="bold")
        screen.print(grid)


def markdown(tables: Iterable[Table]) -> str:
    lines = []
    for title, header, rows in tables:
        lines += [f"## {title}", ""]
        lines += [
            f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)
        ]
        lines.append("")
    return "\n".join(lines)


def protect(inputs: Iterable[str | None], outputs: Iterable[atomic.FilePath | None]) -> None:
    """Raise before the work starts if an output cannot be written, or is an input."""
    sources = [path for path in inputs if path and os.path.isfile(path)]
    for output in [path for path in outputs if path]:
        atomic.check_writable(output)
        if os.path.exists(output) and any(os.path.samefile(output, path) for path in sources):
            raise ValueError(f"{output} is an input, and is never overwritten; name another output")


def folder(path: str) -> Path:
    if Path(path).suffix.lower() in (
        ".png",
        ".pdf",
        ".svg",
        ".csv",
        ".json",
        ".mat",
        ".npz",
    ) or os.path.isfile(path):
        raise ValueError(f"{path} names a file, but this command writes several: name a folder")
    os.makedirs(path, exist_ok=True)
    return Path(path)


def write_all(destination: Path, files: dict[str, bytes]) -> None:
    """Replace the files only once every one of them has been written."""
    with contextlib.ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(atomic.atomically(destination / name)).write(content)
    note(f"Wrote {', '.join(files)} in {destination}")
