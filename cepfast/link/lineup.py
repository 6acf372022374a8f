"""From what ``simulate`` is given as its precoders, to a transmitter for each."""

from collections.abc import Mapping
from typing import Any

from cepfast.arguments.limits import one_of, shown
from cepfast.arguments.modulations import squared_margin
from cepfast.link.amplified import Amplified
from cepfast.link.grid import Grid
from cepfast.link.transmitters import Transmitter, precoding, zero_forcing
from cepfast.precoders.base import Precoder
from cepfast.precoders.ofdm import OFDM
from cepfast.precoders.precode import for_modulation, precoder_for
from cepfast.precoders.registry import BASELINES, REGISTRY


def by_name(precoders: Any) -> dict[str, Any]:
    if isinstance(precoders, str) or callable(precoders):
        precoders = [precoders]
    if not isinstance(precoders, Mapping):
        named: dict[str, Any] = {}
        for precoder in precoders:
            if not (isinstance(precoder, str) or callable(precoder)):
                raise ValueError(f"unknown precoder {shown(precoder)}; pass a name or a function")
            name = first = getattr(precoder, "__name__", str(precoder))
            while name in named:
                name = f"{first} #{len(named) + 1}" if name == first else name + "'"
            named[name] = precoder
        precoders = named
    if not precoders:
        raise ValueError('precoders is empty; name at least one, such as "admm"')
    for method in precoders.values():
        if isinstance(method, str):
            one_of("precoder", method, [*REGISTRY, "ofdm", *BASELINES])
    return dict(precoders)


def transmitters(
    precoders: dict[str, Any],
    grid: Grid | None,
    *,
    per_user: bool,
    modulation: str,
    phase_bits: int | None,
    estimation_error: float,
) -> list[Transmitter]:
    ofdm = grid and OFDM(grid.fft_size, grid.bins)

    def transmitter(name: str, method: Any) -> Transmitter:
        word = method if isinstance(method, str) else None
        if word == "rzf":
            return zero_forcing
        if word in BASELINES:
            margin = squared_margin(modulation)
            clips = word == "rzf_clipped"
            return Amplified(clips, phase_bits, grid, margin, estimation_error, per_user)
        if not grid:
            if word == "ofdm":
                raise ValueError('"ofdm" needs a grid; give fft_size, or take "admm"')
            own = for_modulation(word, modulation) if word else precoder_for(method)
            return precoding(name, own, phase_bits, None)
        if word in ("admm", "ofdm") and ofdm:
            return precoding(name, ofdm, phase_bits, ofdm)
        if word or isinstance(method, Precoder):
            raise ValueError(
                f"{name} is for flat channels, and its envelope would not be constant in time; "
                'take "ofdm" or a cepfast.OFDM, or simulate the subcarriers with no fft_size'
            )
        if isinstance(method, OFDM):
            own = method if method.subcarriers is not None else method._on_grid(*grid)
            return precoding(name, own, phase_bits, own)
        return precoding(name, precoder_for(method), phase_bits, ofdm)

    return [transmitter(name, method) for name, method in precoders.items()]
