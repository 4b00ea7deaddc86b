"""What the hosts of a study tell each other.

It goes through the key-value store of JAX's coordinator. A collective would open a further port on
each host, and would time out while a slow host is still at work.
"""

import io
import itertools
import json
import zlib

import jax
import numpy as np

from .fingerprints import CODE, GIVES
from .scores import Chunk
from .store import chunk_from, write_chunk

PATIENCE = 30 * 24 * 3600 * 1000
"""In milliseconds. The coordinator's heartbeats end the wait if a host has died."""

PIECE = 2**20
"""In bytes, well below the largest message."""

_rounds = itertools.count()


def agree_among_hosts(settings: dict[str, str]) -> None:
    """What rests on a host's rounding, or on its version of Python, is left out."""
    exact = {key: value for key, value in settings.items() if CODE not in key and GIVES not in key}
    checksum = str(zlib.crc32(json.dumps(exact).encode())).encode()
    if jax.process_count() > 1 and len(set(_exchange(checksum))) > 1:
        raise ValueError("The hosts were given different studies. Start the same one on each.")


def share_chunks(mine: Chunk, smoothers: tuple[str, ...]) -> list[Chunk]:
    """The runs of every host, given this one's. A host may have none."""
    message = io.BytesIO(b"-")
    if len(mine.runs):
        write_chunk(message, mine, smoothers)
    messages = (io.BytesIO(text) for text in _exchange(message.getvalue()) if text != b"-")
    return [chunk_from(np.load(message), smoothers) for message in messages]


def _exchange(message: bytes) -> list[bytes]:
    """Every host's message, in order."""
    from jax._src.distributed import global_state  # JAX has no public name for the store

    store, topic = global_state.client, f"jaxvbs/{next(_rounds)}"
    assert store is not None
    # A piece ends in a mark that says whether another follows.
    for number, start in enumerate(range(0, len(message), PIECE)):
        mark = b"+" if start + PIECE < len(message) else b"."
        key = f"{topic}/{jax.process_index()}/{number}"
        store.key_value_set_bytes(key, message[start : start + PIECE] + mark)

    def receive(host: int) -> bytes:
        pieces: list[bytes] = []
        while not pieces or pieces[-1].endswith(b"+"):
            key = f"{topic}/{host}/{len(pieces)}"
            pieces.append(store.blocking_key_value_get_bytes(key, PATIENCE))
        return b"".join(piece[:-1] for piece in pieces)

    messages = list(map(receive, range(jax.process_count())))
    store.wait_at_barrier(topic, PATIENCE)  # or host 0 could leave, and take the store with it
    return messages
