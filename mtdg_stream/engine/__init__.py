"""One symbol's state machine: trading days, labeller, ring, score, window. No I/O and no clock."""
