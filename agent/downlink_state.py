"""What the planner has told this node: its keys, its timeline and its commands."""

from collections.abc import Collection

from pydantic import BaseModel, Field

from agent.disk import Disk, StateFile
from agent.protocol.downlink import Action, Command, KeySet, Timeline
from agent.protocol.uplink import Override, Refusal
from agent.timekeeper import Moment

SIGNING_SLACK_S = 1  # `issued_s` is rounded down
MAX_AHEAD_S = 60


class _Keys(BaseModel):
    configured: tuple[str, ...]
    """node.toml's keys when this set arrived. Enrolling the node again with others outranks it."""
    rotated: KeySet


class _SavedOverride(BaseModel):
    override: Override
    length_s: float


class _Commands(BaseModel):
    highest: dict[str, int] = Field(default_factory=dict)
    """The highest id accepted, by the kind of command and its device. A lower one is stale."""
    overrides: dict[str, _SavedOverride] = Field(default_factory=dict)


class DownlinkState:
    """Each `take_` method returns why it refused, or None. Its message's signature has already been checked."""

    def __init__(self, disk: Disk, keys: tuple[str, ...], devices: Collection[str], started_s: float) -> None:
        self._configured_keys, self._devices, self._started_s = keys, devices, started_s
        self._timeline_file = StateFile(disk, "timeline", Timeline)
        self._keys_file = StateFile(disk, "keys", _Keys)
        self._commands_file = StateFile(disk, "commands", _Commands)
        self.timeline = self._timeline_file.load()
        saved = self._keys_file.load()
        self._key_set = saved.rotated if saved and saved.configured == keys else None
        self._commands = self._commands_file.load() or _Commands()
        self._is_unsaved = False
        self._taken_s: dict[str, float] = {}
        self._fast_readings = (0, 0.0)
        remotes = self._commands.overrides
        if any(remote.override.on for remote in remotes.values()) and not self._commands_file.save(self._commands):
            # A stop may have come since, which this disk could not record.
            self._commands.overrides = {device: remote for device, remote in remotes.items() if not remote.override.on}

    @property
    def revision(self) -> int:
        return self.timeline.revision if self.timeline else 0

    @property
    def keys(self) -> tuple[str, ...]:
        return self._key_set.keys if self._key_set else self._configured_keys

    @property
    def keys_revision(self) -> int:
        return self._key_set.revision if self._key_set else 0

    @property
    def highest_command(self) -> int:
        return max(self._commands.highest.values(), default=0)

    def take_timeline(self, timeline: Timeline) -> Refusal | None:
        if timeline.revision <= self.revision:
            return None if timeline == self.timeline else Refusal.STALE
        # To acknowledge a valve that is not here would let the planner start a pump against it.
        if any(device not in self._devices and (s.on or s.daily_on) for device, s in timeline.schedules.items()):
            return Refusal.UNSUPPORTED
        if not self._timeline_file.save(timeline):
            return Refusal.DISK
        self.timeline = timeline
        return None

    def take_keys(self, key_set: KeySet) -> Refusal | None:
        if key_set.revision <= self.keys_revision:
            return None if key_set == self._key_set else Refusal.STALE
        if not self._keys_file.save(_Keys(configured=self._configured_keys, rotated=key_set)):
            return Refusal.DISK
        self._key_set = key_set
        return None

    def take_command(self, command: Command, now: Moment) -> Refusal | None:
        """A command is obeyed even if it cannot be saved: none signed before this start is accepted in any case."""
        action, device = command.action, command.device or ""
        if action not in tuple(Action) or (action != Action.WATCH and device not in self._devices):
            return Refusal.UNSUPPORTED
        key = f"{action if action in (Action.WATCH, Action.RESET) else 'override'} {device}"
        highest = self._commands.highest.get(key, 0)
        if command.id <= highest and not (command.id == highest and action == Action.WATCH):
            return None if command.id == highest else Refusal.STALE
        if refusal := self._check_fresh(command, now):
            return refusal
        self._commands.highest[key] = command.id
        self._apply(command, device, now)
        self._is_unsaved = True
        self.save_if_due()
        return None

    def resets(self, device: str) -> int:
        """Changes with each reset of this device."""
        return self._commands.highest.get(f"{Action.RESET} {device}", 0)

    def override(self, device: str, now: Moment) -> Override | None:
        """With no trusted time, an override to ON is not obeyed."""
        saved = self._commands.overrides.get(device)
        return saved.override if saved and (now.is_trusted or not saved.override.on) else None

    def expire_overrides(self, now: Moment) -> None:
        """With no trusted time, an override lasts for its original length, on the monotonic clock."""
        for device, saved in list(self._commands.overrides.items()):
            ends_s = self._taken_s.get(device, self._started_s) + saved.length_s
            if now.utc_s >= saved.override.until_s if now.is_trusted else now.monotonic_s >= ends_s:
                del self._commands.overrides[device]
                self._is_unsaved = True

    def watch_every_s(self, monotonic_s: float) -> int | None:
        every_s, ends_s = self._fast_readings
        return every_s if monotonic_s < ends_s else None

    def save_if_due(self) -> None:
        if self._is_unsaved:
            self._is_unsaved = not self._commands_file.save(self._commands)

    def _check_fresh(self, command: Command, now: Moment) -> Refusal | None:
        if not now.is_trusted:
            return Refusal.TRY_AGAIN
        if now.utc_s > min(command.expires_s, command.until_s or command.expires_s):
            return Refusal.EXPIRED
        started_utc_s = now.utc_s - (now.monotonic_s - self._started_s)
        is_fresh = started_utc_s - SIGNING_SLACK_S <= command.issued_s <= now.utc_s + now.error_s + MAX_AHEAD_S
        return None if is_fresh else Refusal.TRY_AGAIN

    def _apply(self, command: Command, device: str, now: Moment) -> None:
        until_s = command.until_s or 0
        if command.action in (Action.ON, Action.OFF):
            override = Override(device=device, on=command.action == Action.ON, until_s=until_s, command=command.id)
            self._commands.overrides[device] = _SavedOverride(override=override, length_s=until_s - now.utc_s)
            self._taken_s[device] = now.monotonic_s
        elif command.action == Action.CANCEL:
            self._commands.overrides.pop(device, None)
        elif command.action == Action.WATCH:
            self._fast_readings = command.every_s or 1, now.monotonic_s + until_s - now.utc_s
