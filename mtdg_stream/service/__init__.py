"""The service's core. It knows a Source, a Sink and a Store, and no transport."""
