"""What sends in a simulation: precoders, functions of the caller, and baselines."""
