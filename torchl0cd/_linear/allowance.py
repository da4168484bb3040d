"""How much each level of effort may spend. For the other starts that grows with the cost of a pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .._data.design import Design
from .steps import Breadth


class Level(NamedTuple):
    breadth: Breadth
    exchanges: int  # the most in a row
    scale: int  # multiplies the beams' widths and the teams' turns; with 0 the other starts do not run
    copies: int  # restarts per round
    patience: int  # rounds of restarts without a gain before giving up
    rounds: int  # the most rounds of restarts


LEVELS = {
    1: Level(Breadth(24, 2, 16, 0.5), 32, 1, 4, 2, 2),
    2: Level(Breadth(48, 3, 24, 1.0), 40, 2, 12, 2, 8),
    3: Level(Breadth(96, 6, 48, 2.0), 100, 0, 16, 8, 40),
}

#: Restarts are so cheap with this few atoms that they replace the other starts, at the default effort too.
FEW_ATOMS = 48
#: Above this size one atom matters little. There are no other starts, and by default no detour.
LARGE = 32

#: Up to this many rows, supports often fit by chance and there are many local optima.
FEW_ROWS = 1024
#: That also holds for an X with no more rows than features, up to this many.
WIDE_ROWS = 4096
#: Above this many rows local optima are few and steps are costly, so there are no beams and no wandering.
MANY_ROWS = 16384
#: Unless chance fits are likely, the other starts seldom beat a close fit. They then run only where it
#: leaves this share of the empty support's loss, or more than the loss's `close`.
WEAK = 1 / 3

#: A detour overshoots by this many atoms, and one ranked start by this many.
OVERSHOOT, SURPLUS = 3, 8
#: The shortlist has this many of the best single features.
LEADERS = 64
#: The moves of a beam, and of a team that wanders.
BRANCH, WANDER = Breadth(24, 6, 6, 0), Breadth(48, 4, 4, 0)
#: A team keeps this many supports, and tries the exchanges of this many in a turn.
PLACES, BATCH = 32, 4

#: The beam on X: the most members, the most steps, and the features that pay for a step.
WIDEST, MOST_STEPS, FEATURES_PER_STEP = 8, 64, 50
#: Unless rows are few, it runs only up to this size, and a beam on the shortlist has these limits.
LARGEST_BEAM, NARROW_WIDEST, FEATURES_PER_NARROW_STEP = 10, 16, 8
#: Up to this many features a step on the shortlist costs about a pass, so they pay for none.
UNPAID = 400
#: A team's turns: the most, and the features that pay for one. The first features pay for a fit's overhead.
MOST_TURNS, FEATURES_PER_TURN, OVERHEAD = 16, 200, 1400
#: A step on the shortlist costs about 1 + (k / this)^2 times as much as the smallest.
COSTLY = 16
#: From this many features on few rows, the beam is wide.
WIDE = 1024
#: Up to this size, a fit has fewer turns and fewer restarts.
SHORT = 5


class Shape(NamedTuple):
    """All that the allowances know of X."""

    rows: int  # of all ranks
    features: int

    @property
    def weak(self) -> float:
        """The share of the empty support's value above which the other starts run. With 0 they always do."""
        return 0.0 if self.rows <= min(max(self.features, FEW_ROWS), WIDE_ROWS) else WEAK

    @property
    def settling(self) -> Breadth:
        """How starts settle on the shortlist.

        With many rows, what is left to gain is in near copies of the support's features, whose gradient is
        small.
        """
        return Breadth(24 if self.rows <= FEW_ROWS else 96, 6, 6, 0)

    @property
    def covered(self) -> bool:
        """Whether the other starts leave a detour or restarts little to find. Few rows need a wide beam."""
        return self.features >= WIDE if self.rows <= FEW_ROWS else self.rows <= MANY_ROWS


def shape_of(design: Design) -> Shape:
    return Shape(design.total_rows, design.features)


def always_detours(shape: Shape, level: Level) -> bool:
    """Whether the greedy start takes its detour even where the other starts run."""
    return level.scale > 1 or not shape.covered


def patience(shape: Shape, k: int, level: Level) -> int:
    """The patience of restarts after the other starts. On a tiny X a round costs as much as all before it."""
    if k <= 1:
        return 0
    if k <= SHORT and shape.covered:
        return int(shape.rows > FEW_ROWS or shape.features >= 2 * OVERHEAD)
    return level.patience


def _allowance(shape: Shape, k: int, scale: int) -> tuple[int, ...]:
    rows, p = shape
    if rows > MANY_ROWS or k == 0:
        return k, 0, 0, 0
    few, short, cost = rows <= FEW_ROWS, k <= LARGEST_BEAM, 1 + (k / COSTLY) ** 2
    width = min(scale * WIDEST, scale * min(MOST_STEPS, p // FEATURES_PER_STEP) // k) * (few or short)
    affordable = int(scale * max(0, p - UNPAID) / cost / FEATURES_PER_NARROW_STEP)
    narrow = min(scale * NARROW_WIDEST, affordable // k) * (not few)
    turns = int(max(0, p - OVERHEAD) / cost * min(1, k / SHORT) / FEATURES_PER_TURN) + (few and short)
    return k, width, narrow, scale * min(turns, MOST_TURNS)


def allowances(shape: Shape, sizes: list[int], level: Level) -> Array:
    """For each size: itself, the beams' widths on X and on the shortlist, and a team's turns."""
    table = {size: _allowance(shape, size, level.scale) for size in set(sizes)}
    return np.array([table[size] for size in sizes], np.int64)
