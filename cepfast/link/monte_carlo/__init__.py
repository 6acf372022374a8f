"""The loop that draws, sends and counts."""
