"""Precode 1,000 symbol vectors over one channel, in NumPy."""

import numpy as np

import cepfast

rng = np.random.default_rng(0)
H = rng.normal(size=(16, 64, 2)) @ [1, 1j] / np.sqrt(2)  # [users, antennas]
s = np.exp(0.5j * np.pi * rng.integers(4, size=(1000, 16)))  # [vectors, users]
x = cepfast.precode(s, H)  # [vectors, antennas], every entry of magnitude 1/8
print(f"MUI {10 * np.log10(cepfast.mui(s, H, x).mean()):.1f} dB")
