"""The key that signs plans and commands, and those that came before it."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from agent.protocol.downlink import KeySet
from agent.protocol.signing import SigningKey
from agent.protocol.wire import MAX_SIGNATURES
from planner.enrolment.folder import StoredFile, locked, write_private
from userfiles.errors import InputError
from userfiles.toml import read_toml, toml_string


@dataclass(frozen=True)
class Keyring:
    revision: int
    signers: tuple[SigningKey, ...]
    """Newest first. Former keys are kept to vouch for the current one to a node that was away, or was wiped."""

    @property
    def current(self) -> SigningKey:
        return self.signers[0]

    @property
    def key_set(self) -> KeySet | None:
        """What a node with an older revision must be sent, signed by all the `signers`."""
        return KeySet(revision=self.revision, keys=(self.current.public,)) if self.revision else None


class _KeyFile(StoredFile):
    revision: int = Field(ge=0)
    secrets: tuple[str, ...] = Field(min_length=1, max_length=MAX_SIGNATURES, repr=False)


def keyring_file(data: Path) -> Path:
    return data / "keys" / "signing.toml"


def load_keyring(data: Path) -> Keyring:
    """Makes the first key, unless nodes are enrolled: they would refuse all that a new one signed."""
    path = keyring_file(data)
    restore = "Restore it from a backup."
    if not path.exists():
        with locked(data):
            if not path.exists():
                if (data / "broker" / "passwords").exists():
                    raise InputError(path, "the signing key that the enrolled nodes trust is missing", restore)
                _save(path, Keyring(0, (SigningKey.generate(),)))
    stored = read_toml(path, _KeyFile)
    try:
        return Keyring(stored.revision, tuple(map(SigningKey, stored.secrets)))
    except ValueError:
        raise InputError(path, "a key in it is damaged", restore) from None


def existing_keyring(data: Path) -> Keyring:
    if not keyring_file(data).exists():
        raise InputError(data, "there is no signing key here", "Give the service's folder with --data.")
    return load_keyring(data)


def rotate_keyring(data: Path) -> Keyring:
    existing_keyring(data)
    with locked(data):
        old = load_keyring(data)
        new = Keyring(old.revision + 1, (SigningKey.generate(), *old.signers[: MAX_SIGNATURES - 1]))
        _save(keyring_file(data), new)
    return new


def _save(path: Path, keyring: Keyring) -> None:
    secrets = ", ".join(toml_string(key.secret) for key in keyring.signers)
    warning = "# Whoever holds this file can move every valve. Back it up, and keep it from the broker."
    write_private(path, f"{warning}\nformat = 1\nrevision = {keyring.revision}\nsecrets = [{secrets}]\n")
