"""The precoders, a file for each family, with the gain and the MUI."""
