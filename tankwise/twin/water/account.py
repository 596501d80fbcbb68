"""The water that one tank or reservoir holds, and all that has passed through it."""

from dataclasses import dataclass


@dataclass
class TankAccount:
    capacity_m3: float
    may_owe: bool
    """A tank with no pattern: only its daily volume counts, so what it lacks is made up until midnight."""
    balance_m3: float
    """Its volume; below zero, what it owes."""
    demand_m3: float = 0.0
    filled_m3: float = 0.0
    unserved_m3: float = 0.0
    overflow_m3: float = 0.0

    def run(self, filled_m3: float, demand_m3: float) -> None:
        self.filled_m3 += filled_m3
        self.demand_m3 += demand_m3
        self.balance_m3 += filled_m3 - demand_m3
        if self.balance_m3 > self.capacity_m3:
            self.overflow_m3 += self.balance_m3 - self.capacity_m3
            self.balance_m3 = self.capacity_m3
        elif not self.may_owe:
            self.write_off()

    def write_off(self) -> None:
        if self.balance_m3 < 0:
            self.unserved_m3 -= self.balance_m3
            self.balance_m3 = 0.0
