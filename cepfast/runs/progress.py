"""Progress bars."""

import contextlib
from collections.abc import Iterator
from typing import Protocol


class Advance(Protocol):
    def __call__(self, steps: int, note: str = "") -> None: ...


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool | None, done: int = 0) -> Iterator[Advance]:
    """A bar on standard error. With ``shown=None``, only in a terminal or a notebook."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter if shown is None else shown):
        yield lambda steps, note="": None
        return
    columns = (*Progress.get_default_columns(), TextColumn("{task.fields[note]}"))
    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        task = progress.add_task(title, total=total, completed=done, note="")
        yield lambda steps, note="": progress.update(task, advance=steps, note=note)
