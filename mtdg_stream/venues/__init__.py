"""Exchanges' live feeds: one module each, on one connection loop and one reordering."""
