"""Other makers' sensors and LoRaWAN valves: their topics, their messages, and the checks of what they say. No I/O."""
