"""The summary of `dedup`: what it found, and what helps to choose the distance."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from mpimst.base.options import MOST_EFFORT, Options
from mpimst.cli.display import stage_table
from mpimst.jobs.summary import about_keeping, stages_and_total
from mpimst.mpc.ledger import Stage

if TYPE_CHECKING:
    from mpimst.jobs.dedup_files import Outcome, Request

_TOO_MANY_MISSED = 0.02  # of the rows that stay
_EXCERPT_WIDTH = 100  # characters, for all the kept values of a row


def duplicates(request: "Request", outcome: "Outcome", options: Options, stages: Sequence[Stage]) -> str:
    headlines = [f"{name:<13}{text}" for name, text in _headlines(request, outcome, options).items() if text]
    ledger = {"stages": list(map(asdict, stages)), "memory_peak": max(stage.memory_peak for stage in stages)}
    sections = [headlines, _smaller_distances(request, outcome), _examples(outcome)]
    sections.append([stage_table(stages_and_total(ledger))])
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _headlines(request: "Request", outcome: "Outcome", options: Options) -> dict[str, str]:
    findings = outcome.findings
    shards = outcome.given.shards
    dropped = findings.rows - findings.staying
    partner = "a row of the other set" if outcome.other else "an earlier row that stays"
    missed = "a row of the other set" if outcome.other else "another that stays"
    lines = {
        "input": shards.about,
        "against": f"{outcome.other.shards.about}; {outcome.other.shards.n:,} rows" if outcome.other else "",
        "kept": about_keeping(options.keep, shards.about),
        "points": f"{shards.n:,} x {shards.d:,}",
        "duplicates": f"{dropped:,} rows ({dropped / findings.rows:.1%}) are within {request.distance:g} of {partner}",
        "staying": f"{findings.staying:,} rows, of which an estimated {findings.missed:.2%} have {missed} that near",
    }
    if findings.missed > _TOO_MANY_MISSED and options.effort < MOST_EFFORT:
        lines["warning"] = f"the search has missed many pairs. Raise --effort from {options.effort}"
    lines["written"] = f"{request.file}, with {'only the rows that stay' if request.drops else 'every row'}"
    return lines


def _smaller_distances(request: "Request", outcome: "Outcome") -> list[str]:
    findings = outcome.findings
    if not findings.would_stay:
        return []
    lines = [f"{'distance':>10}{'rows that stay':>20}{'share':>9}"]
    for distance, count in ({request.distance: findings.staying} | findings.would_stay).items():
        rows = f"{count:,}" if distance in (0, request.distance) else f"about {count:,}"
        lines.append(f"{distance:>10.4g}{rows:>20}{count / findings.rows:>9.1%}")
    return lines


def _examples(outcome: "Outcome") -> list[str]:
    lines = []
    for row, partner, distance in outcome.findings.examples.tolist():
        of_partner = "of the other set" if outcome.other else _excerpt(outcome.shown.get(partner, []))
        lines.append(f"{distance:>10.4g}  dropped {row:>13,}  {_excerpt(outcome.shown.get(row, []))}".rstrip())
        lines.append(f"{'':>10}  for     {partner:>13,}  {of_partner}".rstrip())
    return [f"{'distance':>10}  {'examples':<8}{'row':>13}", *lines] if lines else []


def _excerpt(values: list[str]) -> str:
    """On one line, and with nothing that a terminal would act on."""
    text = " | ".join(" ".join(value.split()) for value in values)
    text = "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
    return text if len(text) <= _EXCERPT_WIDTH else text[: _EXCERPT_WIDTH - 3] + "..."
