"""The file of precoded arrays, described in docs/files.md."""

from typing import Any

from torch import Tensor

from cepfast.files import documents
from cepfast.files.arrays import formats
from cepfast.files.arrays.channels import Data
from cepfast.files.arrays.layout import Axes, arranged, axes_like

FORMAT_VERSION = 1


def write(
    path: str,
    source: Data,
    settings: dict[str, Any],
    *,
    x: Tensor,
    s: Tensor,
    gain: Tensor,
    mui: Tensor,
    pool_index: Tensor | None,
    H: Tensor | None,
) -> dict[str, Any]:
    """Return what was written. ``x``, ``s`` and ``mui`` are ``[*batch, vectors, ...]``."""
    has_vectors = "vectors" in source.s_axes or s.shape[-2] > 1
    vectors = ("vectors",) if has_vectors else ()
    only = slice(None) if has_vectors else 0
    arrays: dict[str, tuple[Tensor, Axes]] = {  # each with the names of its last axes
        "x": (x[..., only, :], (*vectors, "antennas")),
        "s": (s[..., only, :], (*vectors, "users")),
        "gain": (gain, ("users",)),
        "mui": (mui[..., only], vectors),
    }
    if pool_index is not None:
        arrays["pool_index"] = (pool_index + formats.is_mat(path), ("users",))
    if H is not None:
        arrays["H"] = (H, ("users", "antennas"))
    contents = dict(settings)
    for name, (array, core) in arrays.items():
        axes = order = ("batch",) * (x.dim() - 2) + core
        if formats.is_mat(path):
            symbols = source.s_axes if name in ("x", "s", "mui") else ()
            order = axes_like(axes, symbols, source.axes)
        contents[name] = arranged(array.numpy(), axes, order)
        contents[f"{name}_axes"] = ",".join(order)
    formats.write(path, documents.document("precoded", FORMAT_VERSION, contents))
    return contents
