"""The precoder that knows the modulation."""

import torch
from torch import Tensor

from cepfast.arguments.arrays import Array
from cepfast.arguments.constellations import check_symbols, misfits
from cepfast.arguments.diagnosis import can_inspect
from cepfast.arguments.limits import iteration_count
from cepfast.arguments.modulations import BITS, is_psk, modulation_name, squared_margin
from cepfast.arguments.problem import Problem
from cepfast.ops.launch import Settings
from cepfast.precoders.admm import ADMM
from cepfast.precoders.base import Precoder
from cepfast.reference import scaling
from cepfast.reference.margin import MOST_COARSE_BITS, Regions, margin

_START = ADMM()


class Margin(Precoder):
    """Spends the error that cannot be nulled where it changes no decision. For coarse phases.

    Its MUI is no measure of it: judge it by BER.

    Args:
        modulation: of the symbols, which must lie on it. PSK may have any rotation.
        iterations: of projected gradients. With free phases or over 4 bits, it starts from ADMM's
            answer, which takes the place of the first half.
        sweeps: over the antennas, after the phases are rounded.

    With free phases, gradients go through the reference.
    """

    def __init__(self, modulation: str = "16qam", iterations: int = 50, sweeps: int = 2) -> None:
        super().__init__()
        self.modulation = modulation_name(modulation)
        self.iterations = iteration_count("iterations", iterations)
        self.sweeps = iteration_count("sweeps", sweeps)

    def extra_repr(self) -> str:
        return f"{self.modulation!r}, iterations={self.iterations}, sweeps={self.sweeps}"

    def _solve(self, problem: Problem) -> Array:
        if not _is_coarse(problem):
            solver = _START._solve_on_grid if problem.phase_bits else _START._solve
            problem = problem.starting_at(solver(problem))
        return super()._solve(problem)

    _solve_on_grid = _solve

    def _own_iterations(self, problem: Problem) -> int:
        return self.iterations if _is_coarse(problem) else self.iterations // 2

    def _settings(self, problem: Problem) -> Settings:
        return {
            "solver": "margin",
            "iterations": self._own_iterations(problem),
            "phase_sweeps": self.sweeps,
            "phase_bits": problem.phase_bits,
            "psk": is_psk(self.modulation),
            "margin": squared_margin(self.modulation),
            "symbol_bits": BITS[self.modulation],
        }

    def _by_reference(self, problem: Problem) -> Tensor:
        task, s = scaling.scaled(problem), problem.tensors()["s"]
        if can_inspect(s):
            check_symbols(s, self.modulation)
        regions, iterations = Regions(s.detach(), self.modulation), self._own_iterations(problem)
        x = margin(task, regions, iterations, self.sweeps, problem.phase_bits)
        off = misfits(s.detach(), self.modulation).any(-1, keepdim=True)
        return scaling.finished(problem, task, x).masked_fill(off, torch.nan)


def _is_coarse(problem: Problem) -> bool:
    return 0 < problem.phase_bits <= MOST_COARSE_BITS
