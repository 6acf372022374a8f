"""CEPNet, and the record of what its weights were trained for."""

import os
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.diagnosis import can_inspect, check_weights, warn
from cepfast.arguments.limits import MAX_UNITS, whole_number
from cepfast.arguments.problem import Problem
from cepfast.files import weights as weight_files
from cepfast.ops.launch import Settings
from cepfast.precoders.base import Precoder
from cepfast.reference.conjugate_gradient import cepnet, normalizing_scale
from cepfast.reference.scaling import Scaled

FIRST_STEPS = (0.003, 0.02)  # the range of a new network's w_alpha, from the paper


class CEPNet(Precoder):
    """Riemannian conjugate gradient, unfolded, with learned steps (He, He, Wen and Jin).

    Unit ``k`` steps by ``w_alpha[k]`` and multiplies the Polak-Ribière coefficient by
    ``w_beta[k - 1]``. A new network is untrained: see :meth:`pretrained` and ``cepfast.train``.

    Args:
        units: the number of unfolded iterations.
        normalize: scale each problem's steps by ``64 Nu / |A|_F^2``, which keeps the weights
            usable at other sizes and gains. ``False`` is the paper's network.

    Attributes:
        trained_for: ``{"users": ..., "antennas": ..., "channel": ...}``, or ``None`` if unknown.
    """

    _native_backward = True

    def __init__(self, units: int = 20, normalize: bool = True) -> None:
        super().__init__()
        units = whole_number("units", units, 1, MAX_UNITS)
        if normalize not in (True, False):
            raise TypeError(f"normalize must be True or False, not {normalize!r}")
        self.normalize = bool(normalize)
        self.trained_for: dict[str, Any] | None = None
        self.w_alpha = torch.nn.Parameter(torch.empty(units).uniform_(*FIRST_STEPS))
        self.w_beta = torch.nn.Parameter(torch.ones(units))

    @property
    def units(self) -> int:
        return self.w_alpha.shape[0]

    def extra_repr(self) -> str:
        return f"units={self.units}, normalize={self.normalize}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, atomically, to a ``.json`` or ``.csv`` file."""
        check_weights(self.w_alpha, self.w_beta)
        record = weight_files.Record(
            w_alpha=self.w_alpha.tolist(),
            w_beta=self.w_beta.tolist(),
            normalize=self.normalize,
            bits=64 if self.w_alpha.dtype == torch.float64 else 32,
            trained_for=self.trained_for,
        )
        weight_files.write(path, record)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, normalize: bool | None = None) -> "CEPNet":
        """Read a trainable network from a ``.json`` or ``.csv`` file.

        ``normalize`` is needed only for a CSV that holds the weights and nothing else.
        """
        record = weight_files.read(path, normalize)
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers alone
            net = cls(len(record.w_alpha), record.normalize)
        dtype = torch.float64 if record.bits == 64 else torch.float32
        net.w_alpha = torch.nn.Parameter(torch.tensor(record.w_alpha, dtype=dtype))
        net.w_beta = torch.nn.Parameter(torch.tensor(record.w_beta, dtype=dtype))
        net.trained_for = record.trained_for
        return net

    @classmethod
    def pretrained(cls, name: str = "multipath") -> "CEPNet":
        """Frozen weights for 16 users and 64 antennas: ``"multipath"`` or ``"rayleigh"``."""
        return cls.load(weight_files.shipped(name)).requires_grad_(False)

    @classmethod
    def _by_name(cls) -> "CEPNet":
        return cls.pretrained()

    def _weights(self) -> dict[str, Tensor]:
        # A module's attributes take over 1 µs each; only a parametrized weight needs that way.
        w_alpha, w_beta = self._parameters.get("w_alpha"), self._parameters.get("w_beta")
        if w_alpha is None or w_beta is None:
            w_alpha, w_beta = self.w_alpha, self.w_beta
        return {"w_alpha": w_alpha, "w_beta": w_beta}

    def _settings(self, problem: Problem) -> Settings:
        _warn_if_far(self.trained_for, problem)
        units = problem.arrays["w_alpha"].numel()
        return {"solver": "cepnet", "iterations": units, "normalize": self.normalize}

    def _reference(self, task: Scaled, problem: Problem) -> Tensor:
        _warn_if_far(self.trained_for, problem)
        w_alpha, w_beta = problem.arrays["w_alpha"], problem.arrays["w_beta"]
        if can_inspect(w_alpha):
            check_weights(w_alpha, w_beta)
        scale = normalizing_scale(task.A) if self.normalize else task.unit_step
        # The last w_beta reaches nothing, but a lone one still gets its gradient of zero.
        return cepnet(task.A, task.s, task.start(), w_alpha + 0 * w_beta, w_beta, scale)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The two weight vectors. What gives them their meaning travels in the metadata."""
        state = super().state_dict(*args, **kwargs)
        prefix = args[1] if len(args) > 1 else kwargs.get("prefix", "")
        if hasattr(state, "_metadata"):
            state._metadata[prefix[:-1]].update(
                normalize=self.normalize, trained_for=self.trained_for
            )
        return state

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        if metadata.get("normalize", self.normalize) != self.normalize:
            raise ValueError(
                f"these weights are for CEPNet(normalize={metadata['normalize']}); "
                "build the network that way to load them"
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        if prefix + "w_alpha" in state:
            self.trained_for = metadata.get("trained_for")


def _warn_if_far(trained_for: dict[str, Any] | None, problem: Problem) -> None:
    if not trained_for:
        return
    users, antennas = problem.arrays["s"].shape[-1], problem.shape[-1]
    old_users, old_antennas = trained_for["users"], trained_for["antennas"]
    near = old_users < 2 * users < 4 * old_users and old_antennas < 2 * antennas < 4 * old_antennas
    if not (near or torch.compiler.is_compiling()):
        warn(
            f"these CEPNet weights were trained for {old_users} users and {old_antennas} antennas "
            f"and may do poorly with {users} and {antennas}. Retrain them with "
            f'cepfast.train(users={users}, antennas={antennas}), or use method="admm".'
        )
