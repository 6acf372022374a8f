"""An LDPC-coded downlink in Sionna on 38.901 UMa channels, with cepfast in place of rzf_precoder.

Needs `pip install ".[sionna]"`. The link is single-carrier; sionna_ofdm.py has a wideband one.
"""

import sionna.phy
import torch
from sionna.phy.channel import AWGN, gen_single_sector_topology
from sionna.phy.channel.tr38901 import Antenna, AntennaArray, UMa
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import rzf_precoder
from torch import Tensor

import cepfast

USERS, CARRIER, BLOCKS, MESSAGE_BITS, CODE_BITS = 16, 3.5e9, 24, 320, 480


def uma_channels(count: int) -> Tensor:
    """Narrowband channels from an 8 x 8 array, [count, users, 64], with unit power per user."""
    array = AntennaArray(8, 8, "single", "V", "38.901", CARRIER)
    model = UMa(CARRIER, "low", Antenna("single", "V", "omni", CARRIER), array, "downlink")
    parts = []
    for _ in range(0, count, 8):
        model.set_topology(*gen_single_sector_topology(8, USERS, "uma"))
        paths, _ = model(1, 1.0)
        parts.append(paths.sum((-2, -1)).reshape(8, USERS, 64))
    H = torch.cat(parts)[:count]
    return H / H.abs().square().mean(-1, keepdim=True).sqrt()


def linear(s: Tensor, H: Tensor, noise_power: float) -> tuple[Tensor, Tensor]:
    x, matrix = rzf_precoder(s, H, alpha=noise_power, return_precoding_matrix=True)
    return x, (H @ matrix).diagonal(dim1=-2, dim2=-1).real


def constant_envelope(s: Tensor, H: Tensor, noise_power: float) -> tuple[Tensor, Tensor]:
    # Sionna sends a total power of one per user, and cepfast's default is one in all.
    gain = cepfast.choose_gain(H, noise_power, power=USERS)
    return cepfast.precode(s, H, gain=gain, power=USERS), gain


def main() -> None:
    sionna.phy.config.seed = 0
    encoder = LDPC5GEncoder(MESSAGE_BITS, CODE_BITS)
    decoder, demapper = LDPC5GDecoder(encoder, num_iter=10), Demapper("maxlog", "qam", 4)
    H = uma_channels(BLOCKS)[:, None]  # a codeword is a fading block
    bits = BinarySource()([BLOCKS, USERS, MESSAGE_BITS])
    s = Mapper("qam", 4)(encoder(bits)).mT  # [block, time, user]

    print("Coded BER\nSNR, dB  rzf_precoder  cepfast")
    for snr_db in (6, 12, 18, 24, 30):
        noise_power, rates = USERS * 10 ** (-snr_db / 10), []
        for precoder in (linear, constant_envelope):
            x, gain = precoder(s, H, noise_power)
            y = AWGN()(x @ H[:, 0].mT, noise_power) / gain  # receivers divide by the gain
            disturbance = (y - s).abs().square().mean(1, keepdim=True)  # as pilots would measure
            decided = decoder(demapper(y.mT, disturbance.mT))
            rates.append((decided != bits).float().mean().item())
        print(f"{snr_db:7}  {rates[0]:12.1e}  {rates[1]:7.1e}")


if __name__ == "__main__":
    main()
