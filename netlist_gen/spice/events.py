"""When the sources of a user's subcircuit change, as far as its cards say so in plain numbers or parameters."""

import re
from collections.abc import Iterator
from math import inf, isfinite, nan

SUFFIXES = {"t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(meg|[tgkmunpf]?)[a-z]*"
WORD = r"\{[^}]*\}|'[^']*'|[^\s,(){}']+"


class _Cards:
    def __init__(self, text: str) -> None:
        self.text = text.lower()
        self._parameters = dict(re.findall(rf"(\w+)\s*=\s*({WORD})", self.text))

    def value(self, word: str) -> float:
        word = word.strip("{}' ")
        found = re.fullmatch(NUMBER, self._parameters.get(word, word).strip("{}' "))
        return float(found[1]) * SUFFIXES[found[2]] if found else nan

    def arguments(self, source: str) -> Iterator[list[str]]:
        found = re.findall(rf"\s{source}\b\s*\(?((?:\{{.*?\}}|[^)\n])*)", self.text)
        return (re.findall(WORD, words) for words in found)


def repeats_out_of_step(text: str, dt: float) -> bool:
    """Whether a source goes on changing for ever, unless it is a pulse that every sample finds in the same phase."""
    cards = _Cards(text)
    waves = r"^[vi].*\s((sine?|sffm|am|trnoise|trrandom)\b|r\s*=)|\b(sin|cos)\s*\(.*\btime\b"
    periods = (cards.value(words[6]) for words in cards.arguments("pulse") if len(words) > 6 and words[6] != "{dt}")
    counts = (dt / period for period in periods if period)
    is_in_step = all(count > 0.5 and abs(count - round(count)) < 1e-6 for count in counts)
    return bool(re.search(waves, cards.text, re.MULTILINE)) or not is_in_step


def source_events(text: str, quickest: float) -> tuple[list[float], bool]:
    """The seconds at which a source begins to change, and whether one is a carrier, which repeats within `quickest`."""
    cards = _Cards(text)
    text, value, arguments = cards.text, cards.value, cards.arguments
    times = [value(word) for word in re.findall(r"\btime\s*(?:[<>]=?|-)\s*(\{\w+\}|[\w.]+(?:(?<=\de)[-+]\d+)?)", text)]
    for words in arguments("pwl"):
        levels = words[1::2]
        starts = (
            k for k in range(len(levels) - 1) if levels[k] != levels[k + 1] and levels[max(k - 1, 0)] == levels[k]
        )
        times += [value(words[2 * k]) for k in starts]
    has_carrier = False
    for words in arguments("pulse"):
        delay, rise, _, width, period = [*map(value, words[2:7]), *[inf] * 5][:5]
        period = period or inf  # SPICE reads 0 as the whole run
        if period > quickest or not (isfinite(period) or delay == 0):
            times += [delay, delay + rise + width]
        else:
            has_carrier = True
    return sorted({time for time in times if 0 < time < inf}), has_carrier
