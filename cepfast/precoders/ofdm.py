"""The wideband precoder."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments import band
from cepfast.arguments.arrays import Array, distinct, pieces
from cepfast.arguments.constellations import constellation
from cepfast.arguments.diagnosis import can_inspect, check_values, warn_if_out_of_reach
from cepfast.arguments.limits import (
    iteration_count,
    one_of,
    phase_bits_option,
    positive_number,
    share,
)
from cepfast.arguments.problem import Problem, checked_channel
from cepfast.ops import launch, library, routing
from cepfast.ops import ofdm as native
from cepfast.precoders import ofdm_gain
from cepfast.precoders.gain import checked_noise, conditions, noise_batch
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
        return self._solved(s, H, gain, power, self._checked_bits(phase_bits), backend)

    def _solved(
        self,
        s: Any,
        H: Any,
        gain: Any,
        power: float,
        phase_bits: int | None,
        backend: str,
        quiet: bool = False,
    ) -> Any:
        s, H, count = self._fitted(s, H, gain)
        power = positive_number("power", power) * count / self.fft_size
        gate = None if backend == "reference" else launch.gate
        problem = Problem({"s": s, "H": H}, gain, power, gate, phase_bits or 0)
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
            x = solve(problem, bins, iterations, quiet)
        if differentiate and phase_bits:
            x = routing.refusing_gradients(x, "phase_bits", *given.values())
        return problem.returned(x)

    def choose_gain(
        self,
        H: Any,
        noise_power: Any,
        *,
        power: float = 1.0,
        per_user: bool = False,
        phase_bits: int | None = None,
        estimation_error: float = 0.0,
        modulation: str = "16qam",
        backend: str = "auto",
    ) -> Any:
        """One gain for the whole band: of least BER, or with a peak limit one that keeps the mask.

        ``H`` is ``[..., S, Nu, Nt]``. ``noise_power`` and ``power`` are per subcarrier, and the
        rest is as for ``cepfast.choose_gain``.

        Returns:
            ``[..., 1, 1]``, or ``[..., 1, Nu]`` with ``per_user``, which broadcasts against ``s``.
            It has no gradient.
        """
        phase_bits, power = self._checked_bits(phase_bits), positive_number("power", power)
        points = constellation(modulation).points
        known = ofdm_gain.Conditions(points, **conditions(modulation, phase_bits, estimation_error))
        channel, numpy = checked_channel(H)
        routing.has_kernels(backend, channel)
        channel = channel.detach() if channel.dim() > 2 else channel.detach()[None]
        lone = channel.shape[-3] == 1  # a flat channel
        count = self._count(self.fft_size if lone else channel.shape[-3])
        band.check_count("H", tuple(channel.shape), 2, count)
        noise = checked_noise(noise_power, channel).detach()
        batch = noise_batch(channel[..., 0, :, :], noise)
        if can_inspect(channel):
            check_values(tuple(channel.shape[:-2]), True, H=channel)
            check_values(tuple(noise.shape[:-1]), noise_power=noise)

        def solve(s: Tensor, H: Tensor, gain: Tensor, bins: Tensor, fft_size: int) -> Tensor:
            trial = self._on_grid(fft_size, bins)
            return trial._solved(s, H, gain, 1.0, phase_bits, backend, quiet=True)

        def rule(H: Tensor, noises: Tensor) -> Tensor:
            H, roots = ofdm_gain.normalized(H, bool(per_user))
            noises = noises / power / roots.unsqueeze(1) / roots.unsqueeze(1)
            link = ofdm_gain.Link(H, noises, self._bins(count, H.device), self.fft_size, known)
            gain = ofdm_gain.chosen(link, solve, self.envelope == "peak", self.leakage_weight == 1)
            return (gain * roots.unsqueeze(1) * power**0.5).to(H.real.dtype)

        gain = _for_each_channel(rule, distinct(channel, 2), distinct(noise), bool(per_user))
        gain = gain.unsqueeze(-2).expand(*batch, 1, -1)
        return gain.numpy() if numpy and not isinstance(noise_power, Tensor) else gain

    def _on_grid(self, fft_size: int, bins: Tensor) -> "OFDM":
        """A precoder with these options, for bins that have been checked."""
        options: Any = {"leakage_weight": self.leakage_weight, "iterations": self.iterations}
        other = OFDM(fft_size, envelope=self.envelope, **options)
        other.subcarriers = bins
        return other

    def _checked_bits(self, phase_bits: Any) -> int | None:
        if phase_bits is not None and self.envelope == "peak":
            raise ValueError(
                'phase_bits needs a constant envelope, and envelope="peak" lets the magnitude '
                "vary; leave out one of the two"
            )
        return phase_bits_option(phase_bits)

    def _natively(self, problem: Problem, bins: Tensor, iterations: int, quiet: bool) -> Array:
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
            phase_bits=problem.phase_bits,
            relaxed=self.envelope == "peak",
            leakage_weight=self.leakage_weight,
            quiet=quiet,
            scale=problem.scale,
            amplitude=problem.amplitude,
        )

    def _by_reference(self, problem: Problem, bins: Tensor, iterations: int, quiet: bool) -> Tensor:
        task = scaling.scaled(problem, warn=False, wideband=True)
        *batch, _, antennas = problem.shape
        if not math.prod(batch):  # torch.fft takes no empty batch
            return task.s[..., :1, :1].expand(*batch, self.fft_size, antennas).clone()
        peak = self.envelope == "peak"
        damping = 8 if problem.phase_bits else 3 if peak else 1
        whitened = reference.Band(task, bins, self.fft_size, self.leakage_weight, damping)
        if can_inspect(task.s) and not quiet:
            warn_if_out_of_reach(whitened.count_out_of_reach(), math.prod(problem.shape[:-1]))
        if problem.phase_bits:
            z = reference.on_grid(whitened, iterations, problem.phase_bits)
        else:
            z = (reference.in_disc if peak else reference.on_circle)(whitened, iterations)
        return (problem.amplitude * antennas**0.5 + task.validity.sum(-2, keepdim=True)) * z


def _for_each_channel(
    rule: Callable[[Tensor, Tensor], Tensor], H: Tensor, noise: Tensor, per_user: bool
) -> Tensor:
    """Give ``rule`` a list of channels, each with all the noise powers that go with it."""
    batch = noise_batch(H[..., 0, :, :], noise)
    own = (1,) * (len(batch) + 3 - H.dim()) + tuple(H.shape[:-3])
    order = sorted(range(len(batch)), key=lambda axis: own[axis] == 1)
    noises = noise.expand(*batch, 1).permute(*order, -1)
    gains = H.real.new_empty(*noises.shape[:-1], H.shape[-2] if per_user else 1)
    if gains.numel():
        H, noises = H.reshape(-1, *H.shape[-3:]), noises.reshape(math.prod(own), -1, 1)
        listed = gains.view(*noises.shape[:2], -1)
        for cases in pieces(noises.shape[1], 16):
            for part in pieces(len(H), max(1, min(64, 2**22 // H[0].numel()))):
                listed[part, cases] = rule(H[part], noises[part, cases])
    return gains.movedim(tuple(range(len(batch))), tuple(order))
