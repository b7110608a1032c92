"""Words in any script, and their scores against a plain serial count."""

import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from mpimst.base.units import KIB
from mpimst.cluster.layers import Layers
from mpimst.host.budget import Budget
from mpimst.mpc.shares import own_range
from mpimst.topics import words
from mpimst.topics.tokens import occurrences


def words_in(*texts, kind=None):
    vocabulary, found, owners = occurrences(pa.array(texts, kind or pa.string()))
    return [sorted(word.decode() for word in vocabulary[found[owners == text]]) for text in range(len(texts))]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("The card, the CARD's pin_code: 1234 x86", ["card", "code", "pin", "the", "x86"]),
        ("Größe ÉTÉ e\u0301te\u0301 \ufb01n", ["fin", "größe", "été"]),
        ("Привет мир", ["мир", "привет"]),
        ("नमस्ते दुनिया", ["दुनिया", "नमस्ते"]),
        ("مرحبا بالعالم", ["بالعالم", "مرحبا"]),
        ("東京大学のGPU。山", ["gpu", "京大", "大学", "学の", "東京"]),
        ("น้ำดี", ["น้ํา", "าดี"]),
        ("a" * 49 + " ok", ["ok"]),
        ("🙂 ... 42", []),
        ("", []),
        (None, []),
    ],
)
def test_the_words_of_a_text(text, wanted):
    assert words_in("first", text, "last") == [["first"], wanted, ["last"]]


def test_no_texts_and_a_dictionary_of_them():
    assert words_in() == []
    assert words_in("ab cd", "ef", kind=pa.dictionary(pa.int8(), pa.string())) == [["ab", "cd"], ["ef"]]


class Texts:
    def __init__(self, texts):
        self.n = len(texts)
        self._table = pa.table({"text": texts})

    def batches(self, first, last):
        return iter(self._table[first:last].to_batches(100))


def serial_scores(texts, labels):
    counted = [(set(text.split()), label) for text, label in zip(texts, labels, strict=True) if label >= 0]
    everywhere = Counter(word for found, _ in counted for word in found)
    average = everywhere.total() / (labels.max() + 1)
    for topic in range(labels.max() + 1):
        rows = [found for found, label in counted if label == topic]
        yield {
            word: count * math.log1p(average / everywhere[word])
            for word, count in Counter(word for found in rows for word in found).items()
            if count > 1 and count * (len(counted) - len(rows)) >= 2 * (everywhere[word] - count) * len(rows)
        }


@pytest.mark.mpi
@pytest.mark.parametrize("is_tight", [False, True])
def test_the_best_words_are_those_of_a_serial_count(machine, monkeypatch, is_tight):
    random = np.random.default_rng(0)
    topics = random.integers(6, size=1200)
    texts = [" ".join(["the", *(f"w{100 * topic + rank}" for rank in random.zipf(1.3, 8) % 999)]) for topic in topics]
    topics[::7] = -1
    ancestors = np.array([[0, 0], [1, 0], [2, 1], [3, 1], [4, 1], [5, 2]], np.int32)
    passes = []
    counted = words._counted
    monkeypatch.setattr(words, "_counted", lambda *arguments: passes.append(1) or counted(*arguments))
    if is_tight:
        monkeypatch.setattr(Budget, "batch_bytes", 512 * KIB // machine.ranks)
        monkeypatch.setattr(words, "free_bytes", lambda _: 0)

    own = topics[slice(*own_range(machine, len(texts)))].astype(np.int32)
    found = words.topic_words(machine, Texts(texts), own, Layers(own[:0], ancestors))
    assert (len(passes) > 1) == is_tight
    broad = np.where(topics < 0, -1, ancestors[topics, 1])
    for topic, scores in enumerate([*serial_scores(texts, topics), *serial_scores(texts, broad)]):
        chosen = [word.decode() for word in found["word"][found["topic"] == topic]]
        assert "the" not in scores
        assert [scores[word] for word in chosen] == pytest.approx(sorted(scores.values(), reverse=True)[:10])
