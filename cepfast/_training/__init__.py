"""Only for pickles, which name the result of ``train`` by this path."""
