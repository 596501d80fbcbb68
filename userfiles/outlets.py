"""The name of a tank's valve to its village, on which scheme files, nodes and the page must agree."""


def outlet_id(tank: str) -> str:
    """It is a key in MQTT messages, the database and the API, so it may never change."""
    return f"{tank} outlet"
