import numpy as np
import pytest
import torch

import cepfast
from tests import common


def test_the_chosen_gain_removes_the_error_floor_and_never_hurts():
    snr_db = [0, 5, 10, 13, 14, 15, 16, 17, 20, 25, 30]
    options = {"snr_db": snr_db, "vectors": 30_000, "block_length": 3}
    chosen, fixed = (
        cepfast.simulate(gain=gain, **options)["admm"].ber.value for gain in ("auto", 1)
    )
    assert (chosen <= fixed).all()
    assert chosen[snr_db.index(20)] <= 3e-4
    assert chosen[snr_db.index(25)] <= 1e-5


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize("scale", [1e-15, 10**-6.5, 1e15])
def test_the_gain_scales_with_the_channel_and_the_power(device, per_user, scale):
    H = common.paper_problems(5)[1].to(device)
    gain = cepfast.choose_gain(H, 0.01, per_user=per_user)
    assert gain.shape == (5, 16 if per_user else 1)
    assert gain.dtype == torch.float32
    scaled = cepfast.choose_gain(scale * H, 0.04 * scale**2, power=4, per_user=per_user)
    torch.testing.assert_close(scaled / scale, 2 * gain)


def test_per_user_gains_serve_users_60_db_apart():
    s, H = common.paper_problems(500)
    H = H * torch.logspace(-3.5, -6.5, 16)[:, None]
    noise = 1e-13 * 10**-2.5
    gain = cepfast.choose_gain(H, noise, per_user=True)
    shares = gain / torch.linalg.vector_norm(H, dim=-1)
    torch.testing.assert_close(shares, shares[:, :1].expand(-1, 16))
    y = (H @ cepfast.precode(s, H, gain=gain)[..., None])[..., 0] / gain
    assert ((y - s).abs().square() + noise / gain**2).mean(0).max() < 10**-2


def test_noise_may_differ_by_channel_and_numpy_gives_numpy():
    H = common.paper_problems(3)[1].numpy()
    gain = cepfast.choose_gain(H, np.array([1, 0.1, 0.01]))
    assert isinstance(gain, np.ndarray)
    np.testing.assert_allclose(gain[1], cepfast.choose_gain(H[1], 0.1), rtol=1e-6)


@pytest.mark.parametrize("per_user", [False, True])
def test_the_gain_is_usable_on_degenerate_channels(per_user):
    H = common.paper_problems(3)[1]
    H[0], H[1, 3], H[2, 1:] = 0, 0, H[2, 0]
    for noise in (1e-12, 1e6):
        gain = cepfast.choose_gain(H, noise, per_user=per_user)
        assert (gain.isfinite() & (gain > 0)).all()


@pytest.mark.parametrize(
    ("H", "noise", "message"),
    [
        (np.ones((2, 4)), 0, "noise_power must be positive"),
        (np.ones((2, 4)), -20, "noise_power must be positive"),
        (np.ones((3, 2, 4)), np.ones(2), "does not broadcast"),
        (np.full((2, 4), np.nan), 1, "H has NaN"),
        (np.ones(4), 1, r"\[..., users, antennas\]"),
    ],
)
def test_bad_input(H, noise, message):
    with pytest.raises(ValueError, match=message):
        cepfast.choose_gain(H, noise)
