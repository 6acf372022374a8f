"""Where the channels of a simulation or a training run come from."""
