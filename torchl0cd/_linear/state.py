"""Where the search stands, for a batch of problems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """P problems of C outputs each. An *atom* is what k counts: a feature, or a group of s features.

    Each output has k slots for atoms. `w` holds the F fixed weights (intercept and kept features), then s
    for each slot, all on the design's normalised columns.
    """

    units: Tensor  # (P, C): rows of the task's tables
    atoms: Tensor  # (P, C, k): -1 is an empty slot
    w: Tensor  # (P, C, F + k s)
    value: Tensor  # (P,): loss plus ridge

    @property
    def problems(self) -> int:
        return self.units.shape[0]

    @property
    def slots(self) -> int:
        return self.atoms.shape[2]

    def sizes(self) -> Tensor:
        """(P, C): filled slots."""
        return (self.atoms >= 0).sum(2)

    def take(self, which: Tensor | slice) -> State:
        if isinstance(which, slice) and which == slice(0, self.problems):
            return self
        return State(*(part[which] for part in self))

    def where(self, mask: Tensor, other: State) -> State:
        """This state where `mask` (P,) holds, and `other` elsewhere."""
        deep = mask[:, None, None]
        atoms, w = torch.where(deep, self.atoms, other.atoms), torch.where(deep, self.w, other.w)
        return State(self.units, atoms, w, torch.where(mask, self.value, other.value))


class Trials(NamedTuple):
    """t supports to try for each of P problems that have one support."""

    atoms: Tensor  # (P, t, k)
    start: Tensor  # (P, t, C, K): the weights to refit from
    valid: Tensor  # (P, t)


class Offers(NamedTuple):
    """The best few refitted moves of P single-output problems, best first.

    A problem with no move has its present state in the first place. Other empty places have the value inf.
    """

    atoms: Tensor  # (P, kept, k)
    w: Tensor  # (P, kept, K)
    value: Tensor  # (P, kept)
    candidates: Tensor  # (P, m): that the moves were chosen from, padded with -1


def by_runs(compute: Callable[[slice], Sequence[Tensor]], runs: Sequence[slice]) -> Sequence[Tensor]:
    """The tensors that `compute` gives for each run, joined.

    They are copied out at once: small results kept between large temporaries would fragment the heap, which
    then grows with the number of runs.
    """
    if len(runs) == 1:
        return compute(runs[0])
    out: list[Tensor] = []
    for run in runs:
        parts = compute(run)
        out = out or [part.new_empty((runs[-1].stop, *part.shape[1:])) for part in parts]
        for whole, part in zip(out, parts):
            whole[run] = part
        del parts, part
    return out


def concatenate(states: Sequence[State]) -> State:
    return states[0] if len(states) == 1 else State(*(torch.cat(parts) for parts in zip(*states)))


def places(score: Tensor) -> Tensor:
    """Each entry's place in its row, from the largest. Ties go to the earlier entry."""
    return score.argsort(dim=1, descending=True, stable=True).argsort(1)
