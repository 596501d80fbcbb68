"""Programs for microcontrollers. They run under MicroPython, and nothing here imports them."""
