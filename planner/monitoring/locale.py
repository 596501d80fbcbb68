"""The one place where pages, the API and alarm messages turn a phrase into a sentence."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from userfiles.phrase import Phrase


@dataclass(frozen=True)
class Locale:
    """Words phrases for someone who reads them at `now_s`, on a scheme's clock."""

    now_s: float
    timezone: str = "UTC"

    def words(self, *phrases: Phrase | str) -> str:
        return " ".join(one.sentence(when=self.when) if isinstance(one, Phrase) else one for one in phrases)

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.timezone))

    def when(self, time_s: float) -> str:
        """The local time, with the day unless it is today."""
        then, now = self.local(time_s), self.local(self.now_s)
        if then.date() == now.date():
            return f"{then:%H:%M}"
        return f"{then:%a %H:%M}" if abs((then - now).days) < 3 else f"{then.day} {then:%b %H:%M}"
