"""The Sources and Sinks, and the clients on them."""
