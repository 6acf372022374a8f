"""The wideband precoder."""

import math
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.arrays import Array
from cepfast.arguments.diagnosis import can_inspect, warn_if_out_of_reach
from cepfast.arguments.limits import (
    iteration_count,
    one_of,
    phase_bits_option,
    positive_number,
    share,
)
from cepfast.arguments.problem import Problem
from cepfast.ops import launch, library, routing
from cepfast.ops import ofdm as native
from cepfast.precoders.waveform import Waveform
from cepfast.reference import ofdm as reference
from cepfast.reference import scaling


class OFDM(Waveform):
    """A constant envelope, or a peak limit, on the time samples of OFDM symbols.

    With ``X = fft(x, dim=-2, norm="ortho")``, the users on bin ``k`` get ``H_k X_k / gain``.

    Args:
        fft_size: time samples in a symbol, without the cyclic prefix; up to 16,384.
        subcarriers: the DFT bin of each subcarrier, where negative bins count from the end; or a
            count ``S``, for the bins ``arange(S) - S // 2``. By default, as many as ``s`` has.
        envelope: ``"constant"``, or ``"peak"`` to make that magnitude an upper limit.
        leakage_weight: from 0 to 1, how hard the empty bins are held down. By default 0 for
            ``"constant"`` and 1 for ``"peak"``.
        iterations: by default 20, or 30 with a peak limit or a leakage weight, or 50 with
            ``phase_bits``.

    Gradients go through the reference.

    Example:
        >>> ofdm = cepfast.OFDM(256, 150)
        >>> H = cepfast.channels.tdl((), fft_size=256, subcarriers=150)
        >>> s = cepfast.channels.symbols((14, 150))
        >>> ofdm(s, H, gain=ofdm.choose_gain(H, 0.01)).shape
        torch.Size([14, 256, 64])
    """

    def __init__(
        self,
        fft_size: int,
        subcarriers: Any = None,
        *,
        envelope: str = "constant",
        leakage_weight: float | None = None,
        iterations: int | None = None,
    ) -> None:
        super().__init__(fft_size, subcarriers)
        self.envelope = one_of("envelope", envelope, ("constant", "peak"))
        weight = envelope == "peak" if leakage_weight is None else leakage_weight
        self.leakage_weight = share("leakage_weight", weight)
        self.iterations = None if iterations is None else iteration_count("iterations", iterations)

    def extra_repr(self) -> str:
        return (
            f"{super().extra_repr()}, envelope={self.envelope!r}, "
            f"leakage_weight={self.leakage_weight:g}, iterations={self.iterations}"
        )

    def forward(
        self,
        s: Any,
        H: Any,
        *,
        gain: Any = 1.0,
        power: float = 1.0,
        phase_bits: int | None = None,
        backend: str = "auto",
    ) -> Any:
        """Find the time samples.

        Args:
            s: symbols, ``[..., S, Nu]``, with unit mean energy.
            H: channels, ``[..., S, Nu, Nt]``. Leading axes broadcast, and a channel that the
                symbols of a slot share is prepared once. A flat one broadcasts over the band.
            gain: positive; a number, or an array that broadcasts against ``s``.
            power: per occupied subcarrier, so ``|x|^2 = power S / (fft_size Nt)``.
            phase_bits, backend: as for ``precode``.

        Returns:
            ``x``, ``[..., fft_size, Nt]``, with no cyclic prefix.
        """
        phase_bits = self._checked_bits(phase_bits)
        s, H, count = self._fitted(s, H)
        power = positive_number("power", power) * count / self.fft_size
        gate = None if backend == "reference" else launch.gate
        problem = Problem({"s": s, "H": H}, gain, power, gate)
        given = problem.tensors()
        bins = self._bins(count, given["s"].device)
        iterations = self.iterations
        if iterations is None:
            limited = self.envelope == "peak" or self.leakage_weight
            iterations = 50 if phase_bits else 30 if limited else 20

        has_kernels = routing.has_kernels(backend, given["H"])
        differentiate = not problem.direct and library.differentiating(given.values())
        through_reference = (differentiate and not phase_bits) or library.is_transformed()
        if through_reference and backend == "native":
            raise routing.no_native_backward("OFDM")
        with torch.set_grad_enabled(torch.is_grad_enabled() and not phase_bits):
            solve = self._natively if has_kernels and not through_reference else self._by_reference
            x = solve(problem, bins, iterations, phase_bits or 0)
        if differentiate and phase_bits:
            x = routing.refusing_gradients(x, "phase_bits", *given.values())
        return problem.returned(x)

    def _checked_bits(self, phase_bits: Any) -> int | None:
        if phase_bits is not None and self.envelope == "peak":
            raise ValueError(
                'phase_bits needs a constant envelope, and envelope="peak" lets the magnitude '
                "vary; leave out one of the two"
            )
        return phase_bits_option(phase_bits)

    def _natively(self, problem: Problem, bins: Tensor, iterations: int, phase_bits: int) -> Array:
        given = problem.tensors()
        solve: Any = native.kernel if problem.direct else torch.ops.cepfast.solve_ofdm
        return solve(
            problem.shape,
            given["s"],
            given["H"],
            given.get("gain"),
            bins.double(),
            solver="ofdm",
            fft_size=self.fft_size,
            iterations=iterations,
            phase_bits=phase_bits,
            relaxed=self.envelope == "peak",
            leakage_weight=self.leakage_weight,
            scale=problem.scale,
            amplitude=problem.amplitude,
        )

    def _by_reference(
        self, problem: Problem, bins: Tensor, iterations: int, phase_bits: int
    ) -> Tensor:
        task = scaling.scaled(problem, warn=False, wideband=True)
        *batch, _, antennas = problem.shape
        if not math.prod(batch):  # torch.fft takes no empty batch
            return task.s[..., :1, :1].expand(*batch, self.fft_size, antennas).clone()
        peak = self.envelope == "peak"
        damping = 8 if phase_bits else 3 if peak else 1
        whitened = reference.Band(task, bins, self.fft_size, self.leakage_weight, damping)
        if can_inspect(task.s):
            warn_if_out_of_reach(whitened.count_out_of_reach(), math.prod(problem.shape[:-1]))
        if phase_bits:
            z = reference.on_grid(whitened, iterations, phase_bits)
        else:
            z = (reference.in_disc if peak else reference.on_circle)(whitened, iterations)
        return (problem.amplitude * antennas**0.5 + task.validity.sum(-2, keepdim=True)) * z
