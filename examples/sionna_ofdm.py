"""An LDPC-coded OFDM downlink in Sionna, through amplifiers that saturate and a 38.901 channel.

Needs `pip install ".[sionna]"`. cepfast takes the place of RZFPrecoder and of the modulator's
inverse FFT. Pilots are precoded like data, so the users' own estimates take in the gain.
"""

import numpy as np
import sionna.phy
import torch
from sionna.phy import channel, ofdm
from sionna.phy.channel.tr38901 import Antenna, AntennaArray, UMa
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from torch import Tensor

import cepfast

USERS, ANTENNAS, SLOTS, CARRIER, FFT_SIZE, PREFIX = 4, 32, 3, 3.5e9, 128, 24


class Link:
    def __init__(self) -> None:
        self.grid = grid = ofdm.ResourceGrid(
            num_ofdm_symbols=7,
            fft_size=FFT_SIZE,
            subcarrier_spacing=15e3,
            num_streams_per_tx=USERS,
            cyclic_prefix_length=PREFIX,
            num_guard_carriers=(28, 27),
            dc_null=True,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[3],
        )
        self.streams = StreamManagement(np.ones((USERS, 1), int), USERS)
        self.encoder = LDPC5GEncoder(3 * int(grid.num_data_symbols), 4 * int(grid.num_data_symbols))
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=10)

        array = AntennaArray(4, ANTENNAS // 4, "single", "V", "38.901", CARRIER)
        model = UMa(CARRIER, "low", Antenna("single", "V", "omni", CARRIER), array, "downlink")
        model.set_topology(*channel.gen_single_sector_topology(SLOTS, USERS, "uma"))
        paths, delays = model(1, 1.0)
        paths = paths / paths.abs().square().sum(5, True).mean(4, True).sqrt()  # no path loss
        self.lags = channel.time_lag_discrete_time_channel(grid.bandwidth)
        self.taps = channel.cir_to_time_channel(grid.bandwidth, paths, delays, *self.lags)
        frequencies = channel.subcarrier_frequencies(FFT_SIZE, grid.subcarrier_spacing)
        self.h = channel.cir_to_ofdm_channel(frequencies, paths, delays)

        # Sionna's grid has bin 0 in the middle, and sends a power of one for each stream.
        self.used = torch.as_tensor(grid.effective_subcarrier_ind).long()
        self.precoder = cepfast.OFDM(FFT_SIZE, self.used - FFT_SIZE // 2)
        self.limit = (USERS * len(self.used) / FFT_SIZE / ANTENNAS) ** 0.5

    def constant_envelope(self, symbols: Tensor, noise_power: float) -> Tensor:
        s = symbols[:, 0, :, :, self.used].permute(0, 2, 3, 1)  # [slot, symbol, S, user]
        H = self.h[:, :, 0, 0, :, :, self.used].permute(0, 3, 4, 1, 2)  # [slot, 1, S, user, Nt]
        gain = self.precoder.choose_gain(H, noise_power, power=USERS)
        x = self.precoder(s, H, gain=gain, power=USERS)  # [slot, symbol, sample, antenna]
        x = torch.cat([x[:, :, -PREFIX:], x], 2)
        return x.flatten(1, 2).mT[:, None]

    def linear(self, symbols: Tensor, noise_power: float, back_off_db: float) -> Tensor:
        h = self.h.expand(*self.h.shape[:5], self.grid.num_ofdm_symbols, -1)
        x = ofdm.RZFPrecoder(self.grid, self.streams)(symbols, h, alpha=noise_power)
        return ofdm.OFDMModulator(PREFIX)(x) * 10 ** (-back_off_db / 20)

    def receive(self, x: Tensor, noise_power: float) -> Tensor:
        """The decoded bits, after the amplifiers and the channel."""
        x = x / (x.abs() / self.limit).clamp(min=1)
        length, lags = x.shape[-1], self.taps.shape[-1]
        taps = self.taps.expand(*self.taps.shape[:5], length + lags - 1, -1)
        y = channel.ApplyTimeChannel(length, lags)(x, taps, noise_power)
        y = ofdm.OFDMDemodulator(FFT_SIZE, self.lags[0], PREFIX)(y)
        noise = torch.tensor(noise_power)
        estimate = ofdm.LSChannelEstimator(self.grid, interpolation_type="lin")(y, noise)
        equalized = ofdm.LMMSEEqualizer(self.grid, self.streams)(y, *estimate, noise)
        return self.decoder(Demapper("maxlog", "qam", 4)(*equalized))


def main() -> None:
    sionna.phy.config.seed = 0
    link = Link()
    bits = BinarySource()([SLOTS, 1, USERS, link.encoder.k])
    symbols = ofdm.ResourceGridMapper(link.grid)(Mapper("qam", 4)(link.encoder(bits)))

    print("Coded BER\nSNR, dB  RZFPrecoder at its best back-off  cepfast")
    for snr_db in (5, 8, 11, 14):
        noise_power = USERS * 10 ** (-snr_db / 10)
        signals = [link.linear(symbols, noise_power, back_off) for back_off in (-2, 1, 4)]
        signals.append(link.constant_envelope(symbols, noise_power))
        *linear, own = ((link.receive(x, noise_power) != bits).float().mean() for x in signals)
        print(f"{snr_db:7}  {min(linear):32.1e}  {own:7.1e}")


if __name__ == "__main__":
    main()
