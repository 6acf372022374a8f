"""Everything around the precoder: channels, modulation, metrics and simulation."""
