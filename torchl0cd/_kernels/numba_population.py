"""`_linear.population` for one problem, compiled for the CPU."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .. import _codes as codes
from .cpu import helper, inlined, leaf
from .numba_walk import Data, Move, View, steps


class Members(NamedTuple):
    """Distinct supports, best first. Empty places have the value inf."""

    atoms: Array
    ws: Array
    values: Array
    keys: Array  # hashes of the atoms
    fresh: Array  # whose moves have not been tried


@helper
def no_members(places: int, slots: int, lead: int) -> Members:
    atoms, ws = np.empty((places, slots), np.int64), np.empty((places, lead + slots))
    return Members(atoms, ws, np.full(places, np.inf), np.empty(places, np.int64), np.zeros(places, np.bool_))


@helper
def blank(kept: int, slots: int, lead: int) -> tuple:
    """Empty supports, as the state that `steps` takes."""
    return np.full((1, kept, slots), -1), np.zeros((1, kept, lead + slots)), np.full((1, kept), np.inf)


@leaf
def pack(atoms: Array, w: Array, out: Array, out_w: Array) -> None:
    """Copy a support and its weights to other slots, the filled ones first."""
    lead, count = len(w) - len(atoms), 0
    for a in range(lead):
        out_w[a] = w[a]
    for a in range(len(atoms)):
        if atoms[a] >= 0 and count < len(out):
            out[count], out_w[lead + count] = atoms[a], w[lead + a]
            count += 1
    for a in range(count, len(out)):
        out[a], out_w[lead + a] = -1, 0.0


@leaf
def admit(m: Members, atoms: Array, w: Array, value: float) -> None:
    """Put a support in its place, unless it is a member or is worse than all of them."""
    if not value < m.values[-1]:
        return
    key = place = 0
    for atom in atoms:
        mixed = (atom + 1) * codes.MIXER
        key += mixed ^ (mixed >> 29)
    while place < len(m.values) and m.values[place] < np.inf:
        if m.keys[place] == key:
            return
        place += 1
    place = min(place, len(m.values) - 1)
    while place > 0 and m.values[place - 1] > value:
        pack(m.atoms[place - 1], m.ws[place - 1], m.atoms[place], m.ws[place])
        m.values[place], m.keys[place] = m.values[place - 1], m.keys[place - 1]
        m.fresh[place] = m.fresh[place - 1]
        place -= 1
    pack(atoms, w, m.atoms[place], m.ws[place])
    m.values[place], m.keys[place], m.fresh[place] = value, key, True


@leaf
def mark(features: Array, listed: Array) -> None:
    """Set `listed`, which may be empty, at `features`, which may have padding."""
    for feature in features:
        if 0 <= feature < len(listed):
            listed[feature] = True


@inlined
def evolve(d: Data, view: View, u: int, move: Move, m: Members, turns: int, batch: int, seen: Array) -> None:
    """In each turn, try the moves of the best `batch` fresh members. Their candidates are marked in `seen`.

    Members that have grown are replaced by the results, and otherwise they compete with them.
    """
    slots, lead, kept = m.atoms.shape[1], d.fixed.shape[1], min(move.quota[0], len(m.values))
    parents, offers = blank(batch, slots, lead), blank(kept, slots, lead)
    for _ in range(turns):
        count = 0
        for at in range(len(m.values)):
            if m.fresh[at] and count < batch:
                pack(m.atoms[at], m.ws[at], parents[0][0, count], parents[1][0, count])
                parents[2][0, count], m.fresh[at] = m.values[at], False
                count += 1
            if move.rules[0]:
                m.values[at] = np.inf
        for parent in range(count):
            for at in range(kept):
                pack(parents[0][0, parent], parents[1][0, parent], offers[0][0, at], offers[1][0, at])
                offers[2][0, at] = np.inf if at else parents[2][0, parent]
            mark(steps(d, view, u, move, u - u + 1, offers, m.keys[:0], m.values[-1]), seen)
            for at in range(kept):
                admit(m, offers[0][0, at], offers[1][0, at], offers[2][0, at])
