"""The order of the rows in the output of an embeddings API, which need not be that of the texts that were sent.

A response numbers its vectors with `index`. It is decoded whole, so they are put in that order. A batch job writes a
line for each request, in any order, with the user's id of the request. Lines are shared out among the ranks and
cannot be sorted, so a file whose ids show that it is out of order is refused.
"""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from mpimst.base.errors import InputError

_INDEX_KEYS = ("index", "text_index")  # OpenAI's and most others'; DashScope's
# The id of a request, and the key of its answer: OpenAI and those who follow it, Bedrock, and Gemini.
_BATCH_KEYS = (("custom_id", "response"), ("recordId", "modelOutput"), ("key", "response"))
_NUMBER = re.compile(r"[0-9]{1,100}")


def sort_response(response: dict[str, Any]) -> None:
    """If this object is a response, put its vectors in the order of their `index`."""
    items = response.get("data") or response.get("embeddings")
    if not isinstance(items, list) or not items or not isinstance(items[0], dict):
        return
    if "schema" in response:  # pandas' table, whose index names the rows and does not order them
        return
    key = next((key for key in _INDEX_KEYS if key in items[0]), "")
    indices = [item.get(key) if isinstance(item, dict) else None for item in items]
    if not all(isinstance(index, int) for index in indices) or len(set(indices)) < len(items):
        return
    is_bare = items[0].keys() == {key, "embedding"} and set(indices) == set(range(len(items)))
    if is_bare or _is_embedding(items[0]):
        items.sort(key=lambda item: item[key])


class Numbering(NamedTuple):
    """How the records of a file are numbered."""

    key: str
    first: list[int]  # the numbers in the first record's id

    def require_order(self, path: Path, before: Any, after: Any) -> None:
        """Of two records that follow one another. The numbers may start again, where outputs were joined."""
        if not all(isinstance(record, dict) and self.key in record for record in (before, after)):
            return
        numbers = _numbers(after[self.key])
        if numbers >= _numbers(before[self.key]) or numbers == self.first:
            return
        program = f'flatten(1) | sort_by(.{self.key} | tostring | [scan("[0-9]+") | tonumber])[]'
        raise InputError(
            f"{path}: is out of order: its {self.key} {before[self.key]!r:.60} comes before {after[self.key]!r:.60}, "
            "so its rows would not be those of the texts that were sent. Sort the output of each request or job: "
            f"gzip -dcf {shlex.quote(str(path))} | jq -cs {shlex.quote(program)} > sorted.jsonl"
        )


def batch_key(record: Any) -> str | None:
    """The key of the request's id, if the record is a line of a batch job's output."""
    if not isinstance(record, dict):
        return None
    return next((key for key, answer in _BATCH_KEYS if key in record and answer in record), None)


def numbering_of(sample: Iterable[Any]) -> Numbering | None:
    """By a file's first records. None if they have no ids that show an order, as UUIDs do not."""
    records = [record for record in sample if isinstance(record, dict)]
    if not records:
        return None
    key = "index" if _is_embedding(records[0]) else batch_key(records[0])
    if key is None:
        return None
    ids = [str(record.get(key)) for record in records]
    patterns = {_NUMBER.sub("0", each) for each in ids}
    if len(patterns) > 1 or not _numbers(ids[0]):
        return None
    return Numbering(key, _numbers(ids[0]))


def _is_embedding(record: dict[str, Any]) -> bool:
    return record.get("object") == "embedding"


def _numbers(identifier: object) -> list[int]:
    return [int(number) for number in _NUMBER.findall(str(identifier))]
