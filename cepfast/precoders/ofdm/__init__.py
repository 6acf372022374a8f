"""The wideband precoder, and what is measured on its signal."""
