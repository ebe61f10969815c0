"""When a run ends, and with which status. Both iterations share it."""
