"""One module per source or format, each yielding trades and quotes. `tape` puts them in exchange order."""
