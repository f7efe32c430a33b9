"""This module recognises a decomposition whose time courses differ only by rounding.

Another processor gives the same components, but not the same bytes, so a checksum is too strict.
"""

import hashlib

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.formats.derivatives.results import RunResult

MIN_CORRELATION = 0.99999
N_SUMS = 12
# Time courses at MIN_CORRELATION move the sums of a signature by one step, as a root mean square.
MAX_STEPS = 2.5


def are_the_same(first: Array, second: Array) -> bool:
    """Return True if two mixing tables have the same time courses, in the same order."""
    if first.shape != second.shape:
        return False
    distances = np.square(_standardised(first) - _standardised(second)).sum(axis=0)
    return bool((distances < 2 * (1 - MIN_CORRELATION)).all())


def signature(mixing: Array) -> str:
    """Return a short text that changes little if the time courses change little.

    It holds weighted sums of the whole table, each counted in steps of the tolerance and kept as
    one byte. The weights look random, but come from a hash, so no version of numpy changes them.
    Downloaded labels carry this text, so its definition must stay as it is.
    """
    values = _standardised(mixing).ravel()
    stream = hashlib.shake_128(b"fmrilica").digest(N_SUMS * values.size)
    weights = (np.frombuffer(stream, np.uint8).reshape(N_SUMS, -1) - 127.5) / 73.9  # SD of 1
    step = np.sqrt(2 * (1 - MIN_CORRELATION) * mixing.shape[1])
    return bytes(round(total) % 256 for total in (weights @ values / step).tolist()).hex()


def has_signature(mixing: Array, text: str) -> bool:
    """Return True if ``text`` is the signature of nearly the same time courses."""
    try:
        pairs = list(zip(bytes.fromhex(text), bytes.fromhex(signature(mixing)), strict=True))
    except ValueError:
        return False
    steps = [(given - own + 128) % 256 - 128 for given, own in pairs]
    return bool(np.mean(np.square(steps)) <= MAX_STEPS**2)


def download_identity(result: RunResult) -> str:
    """Return the text by which downloaded labels name a decomposition: checksum and signature."""
    return f"{result.identity}-{signature(result.mixing)}"


def is_named_by(result: RunResult, identity: str) -> bool:
    """Return True if a label file's ``identity`` is that of this decomposition.

    Older downloads have only the checksum.
    """
    exact, _, tolerant = identity.partition("-")
    known = (result.identity, *result.sidecar.get("EarlierIdentities", []))
    return exact in known or has_signature(result.mixing, tolerant)


def _standardised(mixing: Array) -> Array:
    """Give each time course a mean of 0 and a length of 1. A constant one becomes 0."""
    centred = mixing - mixing.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1)
