"""Training CEPNet."""
