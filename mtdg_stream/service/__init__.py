"""The asyncio side: MQTT, the embedded broker, refits, the state store and the web pages."""
