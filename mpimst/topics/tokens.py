"""The words of texts in any script, by Arrow's string functions. Local.

A word is a run of letters and digits, in lower case. In a script that has no spaces between its words, every pair of
adjacent characters counts as one, as in Lucene's CJK analyzer.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.readers.arrow.library import arrow

WORD = np.dtype("S48")  # in UTF-8. A longer run is a hash or the like, and is left out
MOST_CHARACTERS = 10_000  # of a text, so that one giant cannot outgrow a batch

_SEPARATOR = r"[^\pL\pM\pN]+"
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_CHARACTER = r"\PM\pM*"  # with its accents


class Occurrences(NamedTuple):
    """Which words are in which texts. A word counts once in a text."""

    vocabulary: Array  # the distinct words, as WORD
    words: Ints  # for each occurrence, its index in the vocabulary
    texts: Ints  # and the index of its text


def occurrences(texts: Any) -> Occurrences:
    """Of an Arrow array of strings."""
    pyarrow = arrow()
    compute = pyarrow.compute
    texts = compute.utf8_slice_codeunits(texts.cast(pyarrow.large_string()).fill_null(""), 0, MOST_CHARACTERS)
    is_ascii = compute.all(compute.string_is_ascii(texts), min_count=0).as_py()
    if not is_ascii:
        texts = compute.utf8_normalize(texts, "NFKC")
        texts = compute.replace_substring_regex(texts, f"{_UNSPACED}+", r" \0 ")
    tokens, text_of_token = _split(compute.utf8_lower(texts), np.arange(len(texts)))
    if not is_ascii:
        tokens, text_of_token = _with_pairs(tokens, text_of_token)

    encoded = tokens.dictionary_encode()
    distinct = encoded.dictionary
    is_word = compute.match_substring_regex(distinct, r"\pL.|.\pL").to_numpy(zero_copy_only=False)
    is_word &= compute.binary_length(distinct).to_numpy() <= WORD.itemsize
    padded = compute.ascii_rpad(distinct.filter(is_word), WORD.itemsize, "\0")
    vocabulary = np.frombuffer(padded.buffers()[2], WORD, len(padded))

    token_numbers = encoded.indices.to_numpy()
    is_counted = is_word[token_numbers]
    words = (np.cumsum(is_word) - 1)[token_numbers[is_counted]]
    pairs = np.sort(text_of_token[is_counted] * len(distinct) + words)
    text_of_pair, words = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], max(len(distinct), 1))
    return Occurrences(vocabulary, words, text_of_pair)


def _split(strings: Any, owners: Ints) -> tuple[Any, Ints]:
    """The tokens, and for each the owner of its string."""
    compute = arrow().compute
    lists = compute.split_pattern_regex(strings, _SEPARATOR)
    return lists.flatten(), owners[compute.list_parent_indices(lists).to_numpy()]


def _with_pairs(tokens: Any, owners: Ints) -> tuple[Any, Ints]:
    """Each run of a script without spaces gives way to its pairs of characters."""
    compute = arrow().compute
    is_run = compute.match_substring_regex(tokens, f"^{_UNSPACED}").to_numpy(zero_copy_only=False)
    runs = tokens.filter(is_run)
    found = [(tokens.filter(~is_run), owners[~is_run])]
    # Matches cannot overlap. So these are the pairs that begin at an even place, and then those at an odd one.
    for shifted in (runs, compute.replace_substring_regex(runs, f"^{_CHARACTER}", "", max_replacements=1)):
        pairs, of_pairs = _split(compute.replace_substring_regex(shifted, 2 * _CHARACTER, r"\0 "), owners[is_run])
        is_whole = compute.match_substring_regex(pairs, f"^{2 * _CHARACTER}").to_numpy(zero_copy_only=False)
        found.append((pairs.filter(is_whole), of_pairs[is_whole]))
    all_tokens, all_owners = zip(*found, strict=True)
    return arrow().concat_arrays(all_tokens), np.concatenate(all_owners)
