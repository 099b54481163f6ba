"""The one source of randomness: everything here is a function of the secret key.

Nothing is drawn from a running generator, so a repeat of any step gives the same result, and
nobody without the secret can predict one.
"""

import secrets
from hashlib import blake2b, shake_128

import numpy as np
from numpy.typing import NDArray

from impostor.errors import InputError

MIN_SECRET_BYTES = 16


def new_secret() -> str:
    """A fresh secret, as text that fits in a file or a variable."""
    return secrets.token_hex(32)


def new_id() -> str:
    """An unguessable id that says nothing about who made it or when."""
    return secrets.token_hex(16)


class Keyring:
    """Keys and names derived from the secret, each under a purpose of its own."""

    def __init__(self, secret: bytes) -> None:
        if len(secret) < MIN_SECRET_BYTES:
            raise InputError(f"the secret key must be at least {MIN_SECRET_BYTES} bytes long")
        self._root = blake2b(secret, digest_size=32).digest()

    @classmethod
    def from_seed(cls, seed: int | None) -> "Keyring":
        """For the offline commands only: a seed can be guessed. None gives a fresh secret."""
        return cls((new_secret() if seed is None else f"offline seed {seed:+020d}").encode())

    def derive(self, purpose: bytes, text: str = "", size: int = 32) -> bytes:
        """`size` bytes that depend on the secret, a purpose of up to 16 bytes, and `text`."""
        data = text.encode("utf-8", "surrogatepass")
        return blake2b(data, key=self._root, person=purpose, digest_size=size).digest()

    def fingerprint(self) -> str:
        """Lets services find out that they disagree about the secret, without showing it."""
        return self.derive(b"fingerprint", size=8).hex()

    def pseudonym(self, vehicle: str) -> str:
        """The name that a vehicle's state is stored under."""
        return self.derive(b"pseudonym", vehicle, 16).hex()

    def vehicle_key(self, vehicle: str) -> bytes:
        """The key of every draw made for one vehicle."""
        return self.derive(b"vehicle", vehicle)


def word_bytes(key: bytes, label: bytes, count: int) -> bytes:
    """`count` uniform 32-bit words, little-endian. A longer draw extends a shorter one."""
    return shake_128(key + label).digest(4 * count)


def words(key: bytes, label: bytes, count: int) -> NDArray[np.uint32]:
    """`word_bytes`, as a read-only array."""
    return np.frombuffer(word_bytes(key, label, count), "<u4")


def uniforms(key: bytes, label: bytes, count: int) -> NDArray[np.float64]:
    """`words`, as numbers strictly between 0 and 1."""
    return (words(key, label, count) + 0.5) / 2.0**32


def offline_rng(key: bytes, label: bytes = b"") -> np.random.Generator:
    """A numpy generator for simulation and evaluation. Not for anything that the LBS sees."""
    return np.random.default_rng(words(key, label, 8).tolist())
