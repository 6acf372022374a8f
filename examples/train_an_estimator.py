"""Trains a channel estimator for what it is used for: the gain, the precoder and the decisions.

The estimator weighs each beam of a user's noisy pilots. It starts by keeping them all, and never
sees the true channel except through what the users receive.
"""

import torch
from torch import Tensor

import cepfast
from cepfast import channels

USERS, ANTENNAS, VECTORS, NOISE, PILOT_NOISE = 4, 32, 8, 0.03, 0.3
MARGIN = 0.1**0.5  # from a 16-QAM symbol to its decision boundaries


def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Symbols, channels whose paths lie in a sector of the array's view, and noisy pilots."""
    sines = 0.7 * (torch.rand(count, USERS, 6, 1) - 0.5)
    rays = torch.exp(1j * torch.pi * sines * torch.arange(ANTENNAS))
    H = (channels.rayleigh(count, USERS, 6)[..., None] * rays).sum(2)[:, None] / 6**0.5
    pilots = H + PILOT_NOISE**0.5 * torch.randn_like(H)
    return channels.symbols((count, VECTORS), USERS), H, pilots


def ber(estimator: Tensor, s: Tensor, H: Tensor, pilots: Tensor) -> Tensor:
    """With the noise integrated, which makes it smooth. Crossing a boundary costs one bit."""
    estimate = torch.fft.ifft(estimator * torch.fft.fft(pilots))
    gain = cepfast.choose_gain(estimate, NOISE, estimation_error=0.1)
    x = cepfast.precode(s, estimate, gain=gain)
    sent, miss = torch.view_as_real(s), torch.view_as_real(x @ H[:, 0].mT / gain - s)
    outward, sharpness = miss * sent.sign(), gain[..., None] / NOISE**0.5
    inner = sent.abs() < 2 * MARGIN
    crossings = ((MARGIN + outward) * sharpness).erfc() + inner * (
        (MARGIN - outward) * sharpness
    ).erfc()
    return crossings.mean() / 4


torch.manual_seed(0)
estimator = torch.ones(ANTENNAS, requires_grad=True)
optimizer, test = torch.optim.Adam([estimator], 0.03), draw(1000)
for step in range(61):
    if step % 20 == 0:
        with torch.no_grad():
            print(f"after {step:3} steps: BER {ber(estimator, *test):.4f}")
    optimizer.zero_grad()
    ber(estimator, *draw(128)).backward()
    torch.nn.utils.clip_grad_norm_(estimator, 0.05)
    optimizer.step()
