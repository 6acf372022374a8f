"""The rules that choose the gain which users divide by."""
