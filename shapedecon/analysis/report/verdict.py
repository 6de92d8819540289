"""Checks, and the verdict that they add up to."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from shapedecon.analysis.report.markup import Markup, table, tag

Level = Literal["good", "caution", "bad", "untested"]

_WORDS = {"good": "passed", "caution": "caution", "bad": "failed", "untested": "not tested"}


class Check(NamedTuple):
    name: str
    level: Level
    finding: str


def graded(value: float, caution_above: float, bad_above: float) -> Level:
    """NaN is bad."""
    return "good" if value <= caution_above else "caution" if value <= bad_above else "bad"


def _summary(checks: Sequence[Check], subject: str) -> tuple[Level, str]:
    def names(level: Level) -> str:
        return ", ".join(check.name for check in checks if check.level == level)

    untested = f" Not tested: {names('untested')}." if names("untested") else ""
    if failed := names("bad"):
        return "bad", f"Do not trust {subject} as it stands. Failed: {failed}."
    if doubtful := names("caution"):
        return "caution", f"Use {subject} with care. Look at: {doubtful}.{untested}"
    if not names("good"):
        return "untested", f"Nothing about {subject} could be checked."
    return "good", f"Every check that could be made says that {subject} can be trusted.{untested}"


def verdict(checks: Sequence[Check], subject: str) -> tuple[str, list[Markup]]:
    """The verdict as a sentence, and as markup with the table of checks."""
    level, sentence = _summary(checks, subject)
    rows = [
        (check.name, tag("span", _WORDS[check.level], class_=check.level), check.finding) for check in checks
    ]
    return sentence, [
        tag("p", sentence, class_=f"verdict {level}"),
        table(("check", "result", "finding"), rows),
    ]
