"""CEPNet as one layer of a model that also learns each user's gain, to lower the detection loss."""

import torch
from torch import Tensor

import cepfast

NOISE_POWER = 10**-2.5


class Downlink(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.precoder = cepfast.CEPNet.pretrained().requires_grad_()
        self.log_gain = torch.nn.Linear(1, 1)  # from the logarithm of a user's channel power
        torch.nn.init.zeros_(self.log_gain.weight)
        torch.nn.init.zeros_(self.log_gain.bias)

    def forward(self, s: Tensor, H: Tensor) -> Tensor:
        """The mean squared error of the users' estimates, in dB."""
        gain = self.log_gain(H.abs().square().mean(-1, keepdim=True).log())[..., 0].exp()
        x = self.precoder(s, H, gain=gain)
        error = cepfast.mui(s, H, x, gain=gain).mean() + (NOISE_POWER / gain**2).mean()
        return 10 * error.log10()


def draw(count: int) -> tuple[Tensor, Tensor]:
    return cepfast.channels.symbols(count), cepfast.channels.multipath(count)


torch.manual_seed(0)
model, test_set = Downlink(), draw(4000)
# The loss is rough in CEPNet's weights, so they move slowly and the gradient is clipped.
optimizer = torch.optim.Adam(
    [{"params": model.precoder.parameters(), "lr": 2e-5}, {"params": model.log_gain.parameters()}],
    lr=1e-2,
)
print(f"before: {model(*test_set).item():.2f} dB")
for _ in range(100):
    optimizer.zero_grad()
    model(*draw(500)).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
print(f"after: {model(*test_set).item():.2f} dB")
