"""The words that set each topic apart, by class-based TF-IDF (Grootendorst, 2022).

    score = c log(1 + A / f)

Here c of the topic's rows have the word, f of all rows have it, and a topic of that layer has A words on average.
There is no list of stop words, which would suit one language. Instead a word must be twice as frequent in the topic as
outside it.

A word's counts in all the finest topics meet on the rank that its hash names, which scores it in every layer. If the
counts outgrow the budget, that pass keeps only a range of the hashes, and further passes through the texts do the rest.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimst.arrays import Array, Ints, Records, chunks, order_by, records, run_sizes, run_starts, select
from mpimst.arrays.hashing import fingerprint
from mpimst.base.units import MIB
from mpimst.cluster.layers import MOST_TOPICS, Layers
from mpimst.cluster.naming import totals
from mpimst.mpc.batches import free_bytes
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow, load_conversions
from mpimst.tables.batches import Kept, coalesced
from mpimst.topics.best import best_anywhere, best_here
from mpimst.topics.tokens import WORD, occurrences

WORDS = 10  # for each topic
_LEAST_EXCESS = 2  # of a word's frequency in a topic, over that outside
_FEW_ROWS = 3  # in a topic for which a word may stand that only one of them has
_HASHES = 2**63 // MOST_TOPICS  # so that a word's hash and a finest topic make one key
_BYTES_FOR_A_BYTE = 128  # of text, while it is taken apart and sent
_MOST_TEXT_BYTES = 4 * MIB  # at once
_COPIES = 6  # of the counts, while they are combined or scored
_CANDIDATES_AT_ONCE = 2**16


class _Counts:
    """What a rank knows of its words: `pairs` of a word and a finest topic, and the `vocabulary`. Both are by key."""

    def __init__(self) -> None:
        self.pairs = records(key=np.empty(0, np.int64), count=0)
        self.vocabulary = records(key=np.empty(0, np.int64), word=np.empty(0, WORD))
        self._new: list[tuple[Records, Records]] = []

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(array.nbytes for arrays in [(self.pairs, self.vocabulary), *self._new] for array in arrays)

    def add(self, pairs: Records, vocabulary: Records) -> None:
        self._new.append((pairs, vocabulary))

    def combine(self, end: int) -> None:
        """Take in what was added, and forget the words from the hash `end` on."""
        pairs, vocabulary = map(np.concatenate, zip((self.pairs, self.vocabulary), *self._new, strict=True))
        self._new = []
        pairs = select(pairs, pairs["key"] // MOST_TOPICS < end)
        self.pairs = _summed(pairs["key"], pairs["count"])
        keys, first = np.unique(vocabulary["key"], return_index=True)
        self.vocabulary = vocabulary.take(first[keys < end])


def topic_words(machine: Machine, texts: Kept, topic_of_row: Array, layers: Layers) -> Records:
    """`topic` and `word`, best first, on every rank. Topics are numbered as by `Layers.starts`.

    texts: one column.
    topic_of_row: for this rank's even share of the rows, the finest topic; or -1 for a copy, which does not count.
    """
    load_conversions(machine.budget)
    is_counted = topic_of_row >= 0
    sizes = totals(machine, topic_of_row[is_counted], is_counted[is_counted], len(layers.ancestors))
    room = max(free_bytes(machine) // 2, machine.budget.batch_bytes) // _COPIES
    best = records(topic=np.empty(0, np.int64), score=0.0, key=0, word=np.empty(0, WORD))
    hashes = range(_HASHES)
    while hashes:
        counts, done, total = _counted(machine, texts, topic_of_row, hashes, room)
        for candidates in _scored(counts, layers, sizes, total):
            best = best_here(np.append(best, candidates), WORDS)
        del counts
        hashes = range(done.stop, _HASHES)
    return best_anywhere(machine, best, WORDS)


def _counted(
    machine: Machine, texts: Kept, topic_of_row: Array, hashes: range, room: int
) -> tuple[_Counts, range, int]:
    """One pass. Returns the counts, the first of the `hashes` that they are of, and the occurrences of all words."""
    counts = _Counts()
    total = 0
    start = 0
    size = min(machine.budget.batch_bytes // _BYTES_FOR_A_BYTE, _MOST_TEXT_BYTES)
    batches = coalesced(_in_pieces(texts.batches(*own_range(machine, texts.n)), size), size)
    while machine.any(start < len(topic_of_row)):
        machine.ledger.advance("counting words", start, len(topic_of_row))
        batch = next(batches, None)
        column = arrow().nulls(0) if batch is None else batch.column(0)
        topics = topic_of_row[start : start + len(column)]
        start += len(column)
        found = occurrences(column.filter(topics >= 0))
        total += len(found.words)

        keys = fingerprint(found.vocabulary.view(np.uint8).reshape(-1, WORD.itemsize))[:, 0] // MOST_TOPICS % _HASHES
        is_wanted = (hashes.start <= keys) & (keys < hashes.stop)
        pair_keys = (keys[found.words] * MOST_TOPICS + topics[topics >= 0][found.texts])[is_wanted[found.words]]
        pairs = _summed(pair_keys, np.ones_like(pair_keys))
        vocabulary = select(records(key=keys, word=found.vocabulary), is_wanted)
        counts.add(
            Scatter.by_key(machine, pairs, pairs["key"] // MOST_TOPICS).rows,
            Scatter.by_key(machine, vocabulary, vocabulary["key"]).rows,
        )
        if machine.any(counts.size > room):
            counts.combine(hashes.stop)
            while machine.any(counts.size > room // 2) and len(hashes) > 1:
                hashes = hashes[: len(hashes) // 2]
                counts.combine(hashes.stop)
    counts.combine(hashes.stop)
    return counts, hashes, int(machine.each(total).sum())


def _in_pieces(batches: Iterator[Any], size: int) -> Iterator[Any]:
    """Of about `size` bytes, or less."""
    for batch in filter(len, batches):
        for part in chunks(len(batch), len(batch) * size // (batch.nbytes + 1)):
            yield batch[part]


def _summed(keys: Ints, counts: Ints) -> Records:
    order = order_by(keys)
    starts = np.flatnonzero(run_starts(keys[order]))
    return records(key=keys[order[starts]], count=np.add.reduceat(counts[order], starts))


def _scored(counts: _Counts, layers: Layers, sizes: Ints, total: int) -> Iterator[Records]:
    """The words that may stand for a topic. sizes: the rows that count in each finest topic. Local."""
    hashes, finest = np.divmod(counts.pairs["key"], MOST_TOPICS)
    starts_word = run_starts(hashes)
    word_of_pair = np.arange(len(counts.vocabulary)).repeat(run_sizes(starts_word))
    frequencies = np.add.reduceat(counts.pairs["count"], np.flatnonzero(starts_word))
    del hashes
    for first_topic, ancestors in zip(layers.starts, layers.ancestors.T, strict=False):
        topic_sizes = np.bincount(ancestors, sizes)
        pairs = _summed(word_of_pair * MOST_TOPICS + ancestors[finest], counts.pairs["count"])
        for part in chunks(len(pairs), _CANDIDATES_AT_ONCE):
            words, topics = np.divmod(pairs["key"][part], MOST_TOPICS)
            inside = pairs["count"][part]
            outside = frequencies[words] - inside
            rows = topic_sizes[topics]
            stands_out = inside * (sizes.sum() - rows) >= _LEAST_EXCESS * outside * rows
            good = np.flatnonzero(stands_out & ((inside > 1) | (rows <= _FEW_ROWS)))
            scores = inside[good] * np.log1p(total / len(topic_sizes) / frequencies[words[good]])
            named = counts.vocabulary[words[good]]
            yield records(topic=first_topic + topics[good], score=scores, key=named["key"], word=named["word"])
