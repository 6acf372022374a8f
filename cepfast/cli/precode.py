"""``cepfast precode``"""

import functools
import math
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor, pieces
from cepfast.arguments.constellations import modulation_of
from cepfast.arguments.diagnosis import warn_if_blocked, warn_if_overloaded
from cepfast.arguments.limits import check_memory, noise_option, positive_number, whole_number
from cepfast.cli import choices, report
from cepfast.files import documents, precoded
from cepfast.files.arrays import formats
from cepfast.files.arrays.pool import Pool
from cepfast.link.models import stream, symbols
from cepfast.precoders.gain import choose_gain
from cepfast.precoders.mui import mui
from cepfast.precoders.precode import METHODS
from cepfast.runs.progress import progress_bar

FORMAT_VERSION = 1


def run(options: Namespace) -> None:
    formats.check_output(options.output)
    report.protect([options.channels, options.weights], [options.output])
    precoder, device, noise = _precoder(options), choices.device(options), _noise_power(options)
    whole_number("--seed", options.seed, 0)

    data = choices.data(options, with_symbols=True, s_variable=options.s_var, s_axes=options.s_axes)
    H, members = data.H, None
    if isinstance(H, Pool):
        members = _groups(H, options)
        H = H.channels(members)
    elif options.groups is not None:
        raise ValueError("--groups is for a pool of users; name its axis 'pool' in --axes")
    warn_if_overloaded(H.shape[-2], H.shape[-1], given=True)
    warn_if_blocked(H)
    s = _symbols(options, data.s, H)
    rule = None if noise is None else _gain_rule(options, noise, data.s)

    start = time.perf_counter()
    x, gain, interference = _precoded(precoder, s, H, options, rule, device)
    seconds = time.perf_counter() - start

    contents = precoded.write(
        options.output,
        data,
        {"power": options.power, "method": repr(precoder)},
        x=x,
        s=s,
        gain=gain,
        mui=interference,
        pool_index=members,
        H=H if members is not None or options.normalize else None,
    )
    _summarize(options, contents, interference.double().flatten().numpy(), H.shape[-2:], seconds)


def _precoder(options: Namespace) -> torch.nn.Module:
    net = choices.cepnet(options, options.method == "cepnet")
    if options.iterations is None:
        return net if options.method == "cepnet" else METHODS[options.method]
    if options.method == "cepnet":
        raise ValueError("cepnet's weights fix its iterations; leave --iterations out")
    return type(METHODS[options.method])(options.iterations)


def _noise_power(options: Namespace) -> float | None:
    power = positive_number("--power", options.power)
    noise = noise_option(options.noise_power, options.snr_db, power)
    if (noise is None) == isinstance(options.gain, str):
        raise ValueError("--gain auto or per-user goes with --noise-power or --snr-db; give both")
    if noise is None and options.estimation_error:
        raise ValueError("--estimation-error is for choosing a gain; add --gain auto or per-user")
    return noise


def _gain_rule(options: Namespace, noise: float, s: Tensor | None) -> Callable[[Tensor], Tensor]:
    """``s`` is the file's own symbols, if it has any."""
    modulation = options.modulation or (None if s is None else modulation_of(s)) or "16qam"
    if s is not None and not options.modulation:
        report.note(f"Chose the gain for {modulation}; --modulation would name another")
    return functools.partial(
        choose_gain,
        noise_power=noise,
        power=options.power,
        per_user=options.gain == "per_user",
        phase_bits=options.phase_bits,
        estimation_error=options.estimation_error,
        modulation=modulation,
    )


def _groups(pool: Pool, options: Namespace) -> Tensor:
    if options.groups is None:
        members = pool.in_order()
        left = len(pool.served) % pool.size
        report.note(f"Made {len(members):,} groups in file order, with {left} user(s) left over")
        return members
    groups = whole_number("--groups", options.groups, 1)
    check_memory("--groups", groups * pool.size * pool.rows[0].nbytes, "draw fewer")
    return pool.at_random(groups, stream(options.seed, 0))


def _symbols(options: Namespace, found: Tensor | None, H: Tensor) -> Tensor:
    """``[*batch, vectors, Nu]``"""
    if found is not None:
        if (
            options.modulation and not isinstance(options.gain, str)
        ) or options.vectors is not None:
            raise ValueError("the file has symbols; to draw others, add --s-var none")
        return found.expand(*H.shape[:-2], *found.shape[-2:])
    count = 1 if options.vectors is None else whole_number("--vectors", options.vectors, 1)
    modulation = options.modulation or "16qam"
    report.note(f"Drew {count} {modulation} vector(s) per channel with seed {options.seed}")
    shape = (*H.shape[:-2], count)
    return symbols(shape, H.shape[-2], modulation=modulation, seed=options.seed, dtype=H.dtype)


def _precoded(
    precoder: torch.nn.Module,
    s: Tensor,
    H: Tensor,
    options: Namespace,
    rule: Callable[[Tensor], Tensor] | None,
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``, the gain and the MUI, found in pieces so that the progress bar moves."""
    *batch, vectors, users = s.shape
    antennas = H.shape[-1]
    dtype = torch.promote_types(s.dtype, H.dtype)
    size = 2 * math.prod(batch) * vectors * antennas * dtype.itemsize
    check_memory("the result", size, "precode fewer vectors at a time")
    s, H = s.reshape(-1, vectors, users), H.reshape(-1, 1, users, antennas)
    x = torch.empty(len(H), vectors, antennas, dtype=dtype)
    gains = torch.empty(len(H), 1, users, dtype=dtype.to_real())
    interference = torch.empty(len(H), vectors, dtype=dtype.to_real())

    most = max(1, 2**27 // ((users + 4) * (antennas + 16) * max(options.iterations or 0, 20)))
    with progress_bar("Precoding", len(H) * vectors, None) as advance:
        for blocks in pieces(len(H), max(1, most // vectors)):
            channel = H[blocks].to(device)
            gain = rule(channel) if rule else options.gain
            gains[blocks] = as_tensor("gain", gain)
            for part in pieces(vectors, most):
                own = s[blocks, part].to(device)
                found = precoder(
                    own, channel, gain=gain, power=options.power, phase_bits=options.phase_bits
                )
                x[blocks, part], interference[blocks, part] = (
                    found,
                    mui(own, channel, found, gain=gain),
                )
                advance(own.shape[0] * own.shape[1])
    shape = (*batch, vectors)
    return x.view(*shape, antennas), gains.view(*batch, users), interference.view(shape)


def _summarize(
    options: Namespace, contents: dict[str, Any], mui: Any, size: torch.Size, seconds: float
) -> None:
    levels = 10 * np.log10(np.clip([mui.mean(), np.median(mui), mui.max()], 1e-30, 1e300))
    summary = {
        "output": options.output,
        "method": contents["method"],
        "vectors": len(mui),
        "users": size[0],
        "antennas": size[1],
        "mui_db": dict(zip(("mean", "median", "worst"), levels.tolist(), strict=True)),
        "median_gain": float(np.median(contents["gain"])),
        "seconds": seconds,
    }
    arrays = [
        f"{name} {value.shape} as {contents[name + '_axes'] or 'a number'}"
        for name, value in contents.items()
        if name + "_axes" in contents
    ]
    rows = [
        ("method", summary["method"]),
        ("MUI", "{:.2f} dB mean, {:.2f} dB median, {:.2f} dB worst".format(*levels)),
        ("median gain", f"{summary['median_gain']:.4g}"),
        ("time", f"{seconds:.3f} s"),
        (options.output, "\n".join(arrays)),
    ]
    title = f"Precoded {len(mui):,} vectors for {size[0]} users and {size[1]} antennas"
    document = documents.document("precoding-summary", FORMAT_VERSION, summary)
    report.show(options, document, [(title, ("", ""), rows)])
