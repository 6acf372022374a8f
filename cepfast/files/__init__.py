"""What cepfast reads and writes: its own formats, and users' arrays."""
