"""What callers pass: its conversion, limits and faults."""
