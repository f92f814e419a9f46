"""A small learned ranker: one weight for each signal, and a softmax over a run's hops."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_text
from genie_mesh.eval.blame.signals import Signals

BUNDLED = Path(__file__).with_name("ranker.json")
RETRAINED = "ranker.json"
"""The name of the retrained ranker's file in the data directory."""

Weights = dict[str, float]

_NAMES = Signals.__struct_fields__
_ROUNDS = 300
_PULL = 1.0
"""How strongly training pulls each weight back to where it started."""


class Example(NamedTuple):
    signals: Sequence[Signals]
    guilty: Sequence[bool]
    """The hops of the agent at fault."""


def load_weights(data_dir: Path | None = None) -> Weights:
    path = data_dir / RETRAINED if data_dir and (data_dir / RETRAINED).exists() else BUNDLED
    try:
        return msgspec.json.decode(read_text(path), type=Weights)
    except msgspec.DecodeError as error:
        raise InvalidInput(f"{path} is damaged: {error}. Delete it to go back to the bundled ranker.") from None


def save_weights(weights: Weights, path: Path) -> None:
    draft = path.with_suffix(".new")
    draft.write_bytes(msgspec.json.format(msgspec.json.encode(weights)) + b"\n")
    draft.replace(path)


def rank(signals: Sequence[Signals], weights: Weights) -> list[float]:
    """Return each hop's probability of being where the fault began."""
    return _softmax([msgspec.structs.astuple(each) for each in signals], [weights.get(name, 0.0) for name in _NAMES])


def train(examples: Sequence[Example], start: Weights) -> Weights:
    """Maximise the likelihood of the hops at fault. With few examples, the weights stay near `start`."""
    origin = [start.get(name, 0.0) for name in _NAMES]
    vector = list(origin)
    runs = [
        ([msgspec.structs.astuple(each) for each in signals], guilty) for signals, guilty in examples if any(guilty)
    ]
    for _ in range(_ROUNDS):
        gradient = [_PULL * (was - now) for was, now in zip(origin, vector, strict=True)]
        for rows, guilty in runs:
            chances = _softmax(rows, vector)
            on_guilty = sum(chance for chance, is_guilty in zip(chances, guilty, strict=True) if is_guilty) or 1e-12
            for row, chance, is_guilty in zip(rows, chances, guilty, strict=True):
                surprise = chance * (is_guilty / on_guilty - 1)
                gradient = [total + surprise * value for total, value in zip(gradient, row, strict=True)]
        vector = [now + step / (len(runs) / 2 + _PULL) for now, step in zip(vector, gradient, strict=True)]
    return {name: round(weight, 3) for name, weight in zip(_NAMES, vector, strict=True)}


def _softmax(rows: Sequence[Sequence[float]], vector: Sequence[float]) -> list[float]:
    scores = [sum(value * weight for value, weight in zip(row, vector, strict=True)) for row in rows]
    top = max(scores)
    powers = [math.exp(score - top) for score in scores]
    total = sum(powers)
    return [power / total for power in powers]
