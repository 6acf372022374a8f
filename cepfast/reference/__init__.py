"""The algorithms in plain PyTorch, written as in docs/notes/algorithms.md.

Each takes ``A`` of shape ``[..., Nu, Nt]`` and ``s`` of shape ``[..., Nu]``, and works on
``f(x) = |A x - s|^2`` with ``|x_n| = 1 / sqrt(Nt)``.
"""
