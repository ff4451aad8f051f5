"""Walk-forward replay of tapes: its results, and their report."""
