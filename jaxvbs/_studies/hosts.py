"""What the hosts of a study tell each other: first its settings, and at the end their scores.

The messages go through the key-value store of JAX's coordinator. A collective would open a further
port on each host, and would time out while a slow host is still at work.
"""

import io
import itertools
import json
import zlib

import jax
import numpy as np

from .fingerprints import CODE, GIVES, Entries
from .scores import Chunk
from .store import chunk_from, write_chunk

PATIENCE = 30 * 24 * 3600 * 1000
"""The longest wait for another host: 30 days, in milliseconds.

The coordinator's heartbeats end the wait if a host has died.
"""

PIECE = 2**20
"""A message is sent in pieces of so many bytes, well below the most that the store takes."""

_MORE_FOLLOWS = b"+"
"""The byte that is added to each piece of a message but the last."""

_END = b"."
"""The byte that is added to the last piece."""

_NO_RUNS = b"-"
"""The message of a host that has no runs. An empty message would have no piece to wait for."""

_exchange_numbers = itertools.count()
"""All hosts make the same exchanges in the same order, so a count names each."""


def agree_among_hosts(settings: Entries) -> None:
    """Raise on every host unless all have the same settings.

    The entries that rest on a host's rounding, or on its version of Python, are left out.
    """
    exact = {key: value for key, value in settings.items() if CODE not in key and GIVES not in key}
    checksum = zlib.crc32(json.dumps(exact).encode())
    if jax.process_count() == 1:
        return
    checksums = _exchange(str(checksum).encode())
    if len(set(checksums)) > 1:
        raise ValueError("The hosts were given different studies. Start the same one on each.")


def share_chunks(local_chunk: Chunk, smoothers: tuple[str, ...]) -> list[Chunk]:
    """Send this host's runs to the others, and return the runs of every host that has any."""
    if len(local_chunk.runs):
        archive = io.BytesIO()
        write_chunk(archive, local_chunk, smoothers)
        local_message = archive.getvalue()
    else:
        local_message = _NO_RUNS
    return [
        chunk_from(np.load(io.BytesIO(message)), smoothers)
        for message in _exchange(local_message)
        if message != _NO_RUNS
    ]


def _exchange(message: bytes) -> list[bytes]:
    """Publish this host's message, and return every host's, in the order of their indices."""
    from jax._src.distributed import global_state  # JAX has no public name for the store

    client = global_state.client
    assert client is not None
    topic = f"jaxvbs/{next(_exchange_numbers)}"

    for number, start in enumerate(range(0, len(message), PIECE)):
        end = start + PIECE
        mark = _MORE_FOLLOWS if end < len(message) else _END
        key = f"{topic}/{jax.process_index()}/{number}"
        client.key_value_set_bytes(key, message[start:end] + mark)

    def receive(host: int) -> bytes:
        pieces: list[bytes] = []
        while not pieces or pieces[-1].endswith(_MORE_FOLLOWS):
            key = f"{topic}/{host}/{len(pieces)}"
            pieces.append(client.blocking_key_value_get_bytes(key, PATIENCE))
        return b"".join(piece[:-1] for piece in pieces)

    messages = [receive(host) for host in range(jax.process_count())]
    client.wait_at_barrier(topic, PATIENCE)  # or host 0 could leave, and take the store with it
    return messages
