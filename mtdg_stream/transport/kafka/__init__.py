"""Kafka as a Source, a Sink and a Store, and its clients. Needs the kafka extra."""
