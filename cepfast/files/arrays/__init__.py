"""Users' array files: their formats, variables, axis orders, and pools of users."""
