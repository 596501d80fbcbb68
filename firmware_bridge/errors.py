"""What a driver raises. Callers need only `DeviceError`; the kinds under it steer retries and diagnosis."""


class DeviceError(Exception):
    """A device gave no usable answer. The text says why, in words for an operator."""


class PortError(DeviceError):
    """The serial port, gateway or GPIO chip cannot be used."""


class NoReply(DeviceError):
    """Nothing valid came back in time."""

    def __init__(self, message: str, noise: bytes = b"") -> None:
        super().__init__(message)
        self.noise = noise


class Refused(DeviceError):
    """The device answered with a Modbus exception."""


class WrongWordOrder(DeviceError):
    """A 32-bit value makes sense only with its two words swapped."""
