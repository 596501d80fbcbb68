"""Argument types that the commands share."""

import argparse
import math
from collections.abc import Callable


def whole_number(minimum: int, maximum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            value = int(text)
        except ValueError:
            value = minimum - 1
        if not minimum <= value <= maximum:
            raise argparse.ArgumentTypeError(f'"{text}" will not do. Give a whole number from {minimum} to {maximum}.')
        return value

    return parse


def number(minimum: float, maximum: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not minimum <= value <= maximum:
            raise argparse.ArgumentTypeError(
                f'"{text}" will not do. Give a number from {minimum:,.10g} to {maximum:,.10g}.'
            )
        return value

    return parse


seed = whole_number(0, 2**32 - 1)
