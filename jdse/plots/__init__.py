"""Figures of results. Each function returns a Matplotlib figure, and shows nothing itself."""
