"""The experiments of He, He, Wen and Jin's paper, and its claims."""
