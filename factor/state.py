"""What a `Factor` holds: a matrix, and its factorisation, which is made again on need."""

import copy
import threading
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from factor.changes import Change, Changes
from factor.cholmod import Cholmod
from factor.errors import NotPositiveDefiniteError
from factor.factored import Arithmetic, Factored
from factor.memory import has_room
from factor.scaled import Pattern, Scaled
from factor.small_pivots import DroppedPivots, require_sound_pivots
from factor.supernodal import entries
from factor.supernodal.engine import Supernodal
from factor.supernodal.rotations import Walk, new_walk, rotate, values_on_paths
from ordering import Plan
from ordering.kernel import Array
from ordering.tree import EliminationTree, elimination_tree

Need = Literal["solutions", "double", "panels"]  # the last is the built-in engine's, in double

_NEGLIGIBLE = 1e7  # flops
_MOST_WAITING = 10_000  # changes
_A_ROTATION = 30  # flops of a factorisation that take as long as rotating one value


class State:
    """A factor that some call still reads is never changed: it is replaced, or copied first."""

    def __init__(
        self,
        pattern: Pattern,
        scaled: Scaled,
        plan: Plan,
        tree: EliminationTree,
        engine: str,
        arithmetic: Arithmetic,
        definite: bool,
    ) -> None:
        self.size, self.engine, self.arithmetic = len(scaled.scale), engine, arithmetic
        self.permutation, self._definite = np.array(plan.permutation), definite
        self._pattern, self._scaled, self._plan, self._tree = pattern, scaled, plan, tree
        self._changes: Changes | None = None  # since the matrix was last given whole
        self._numeric: Supernodal | Cholmod | None = None
        self._current = False  # whether `_numeric` is the factor of `_scaled` with its changes
        self._walk: Walk | None = None
        self._dropped = DroppedPivots()
        self.lock = threading.RLock()  # held while any of the above changes
        self.readers = 0  # calls that work on a factor outside the lock

    def __getstate__(self) -> dict[str, Any]:
        """For copies and pickles. CHOLMOD's factor cannot go along, and is made again on use."""
        with self.lock:
            goes = self._current and isinstance(self._numeric, Supernodal)
            return vars(self) | {
                "_numeric": copy.copy(self._numeric) if goes else None,
                "_current": goes,
                "_changes": copy.deepcopy(self._changes),
                "_walk": None,
                "lock": None,
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock(), readers=0)

    @property
    def plan(self) -> Plan:
        with self.lock:
            self._settle()
            return self._plan

    def reading(self, need: Need = "double") -> "_Reading":
        return _Reading(self, need)

    def factored(self, need: Need = "solutions") -> Factored:
        """For the holder of the lock."""
        if need != "solutions" and self.arithmetic != "double":
            self.arithmetic, self._numeric, self._current = "double", None, False
        if need == "panels" and isinstance(self._numeric, Cholmod):
            self._numeric, self._current = None, False
        while not self._current:
            self._factorise(builtin=need == "panels" or self.engine == "builtin" or self.size == 0)
        assert self._numeric is not None
        if self._changes and self._numeric.n_dependent:
            self._settle()
        return Factored(self._numeric, self._scaled, self.arithmetic)

    def fall_back(self, stalled: Arithmetic) -> None:
        """To the next arithmetic, unless another thread has done so."""
        with self.lock:
            if self.arithmetic == stalled:
                self.arithmetic = "single" if stalled == "rounded" else "double"
                self._numeric, self._current = None, False

    def verdict(self, factored: Factored) -> DroppedPivots:
        """That of the present factor is kept. Any other may have dropped other equations."""
        with self.lock:
            return self._dropped if factored.numeric is self._numeric else DroppedPivots()

    def need_for(self, columns: int) -> Need:
        """Past so many columns, refining their solutions costs more than factoring again."""
        if self.arithmetic == "double":
            return "solutions"
        most = 8 + self._plan.flops / self._plan.factor_nonzeros / 20
        return "double" if columns > most else "solutions"

    def replace_matrix(self, new_values: Any, shift: float) -> None:
        with self.lock:
            self._settle()
            scaled = self._pattern.with_values(new_values, shift)
            self._scaled, self._current, self._changes = scaled, False, None
            stood_in = self.engine == "cholmod" and isinstance(self._numeric, Supernodal)
            if self.readers or stood_in:
                self._numeric = None

    def triangle(self) -> tuple[sparse.csc_array, Array]:
        """L, as `entries.triangle` gives it, and which of its columns are dependent."""
        with self.lock:
            numeric = self._panels()
            lower = entries.triangle(numeric, self.permutation, self._scaled.scale)
            return lower, numeric.dependent[numeric.position[self.permutation]]

    def selected_inverse(self) -> sparse.csr_array:
        with self.lock:
            self._settle()
            numeric, scaled = self._panels(), self._scaled
            inverse = numeric.at_entries(self._invert(numeric), len(scaled.entries))
            return self._pattern.mirrored(inverse, scaled.scale)

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        with self.lock:
            numeric, scale = self._panels(), self._scaled.scale
            own, invert = (numeric.position[rows], numeric.position[columns]), self._invert
            found = entries.inverse_entries(numeric, *own, self._plan.flops, invert)
            return found * scale[rows] * scale[columns]

    def _panels(self) -> Supernodal:
        factored = self.factored("panels")
        self._dropped.warn(factored, stacklevel=5)
        assert isinstance(factored.numeric, Supernodal)
        return factored.numeric

    def _invert(self, numeric: Supernodal) -> Array:
        """Without room for both, the inverse takes the factor's place until its next use."""
        overwrite = not self.readers and not has_room(1.5 * numeric.nbytes)
        self._current = not overwrite
        return numeric.inverse(overwrite=overwrite)

    def change(self, change: Change) -> None:
        """Walk the tree where that is possible and quicker. Otherwise factor the changed matrix."""
        with self.lock:
            self._changes = self._changes or Changes(self._scaled)
            if not self._rotate(self._changes, change):
                trial = State.__new__(State)
                vars(trial).update(vars(self), _numeric=None, _current=False, readers=0)
                trial._changes, trial.arithmetic = copy.deepcopy(self._changes), "double"
                trial._changes.add(change)
                trial.factored("panels")
                vars(self).update(vars(trial), readers=self.readers)
            elif len(self._changes.waiting) > _MOST_WAITING:
                self._settle()

    def _rotate(self, changes: Changes, change: Change) -> bool:
        numeric, count = self._numeric, len(change.start) - 1
        if not (self._current and self.arithmetic == "double" and isinstance(numeric, Supernodal)):
            return False
        if (
            count > 1
            and _A_ROTATION * values_on_paths(numeric, change) > self._plan.flops + _NEGLIGIBLE
        ):
            return False
        if self.readers:
            self._numeric = numeric = copy.copy(numeric)
        self._walk = self._walk or new_walk(numeric, self._tree)
        self._current = False  # in case Ctrl-C comes before the change is noted
        if done := rotate(numeric, self._walk, change, self._scaled.scale, changes.peak):
            changes.add(change)
            self._dropped = DroppedPivots()
        self._current = done or change.sign < 0
        return done

    def _settle(self) -> None:
        """Bring the changes into the matrix. A current factor keeps its scales, however stale."""
        if self._changes is None or (self._current and not self._changes.waiting):
            return
        pattern, values = self._changes.applied(self._pattern, self._scaled)
        scaled = pattern.scaled(
            values, self._scaled.scale**-2 if self._current else self._changes.peak
        )
        tree, plan = self._tree, self._plan
        if pattern is not self._pattern:
            tree = elimination_tree(pattern.graph(), self.permutation)
            plan = replace(plan, factor_nonzeros=int(tree.counts.sum()), flops=tree.flops)
            if self._current and isinstance(self._numeric, Supernodal):
                self._numeric.adopt_pattern(scaled)
            else:
                self._numeric = None
        self._changes.waiting = []
        self._pattern, self._scaled, self._tree, self._plan = pattern, scaled, tree, plan

    def _factorise(self, *, builtin: bool) -> None:
        """Or else fall back on the next arithmetic."""
        self._settle()
        scaled, double = self._scaled, self.arithmetic == "double"
        if self._numeric is None:
            self._walk, dtype = None, np.float64 if double else np.float32
            self._numeric = (
                Supernodal(scaled, self._tree, dtype, rounded=self.arithmetic == "rounded")
                if builtin
                else Cholmod(self._tree)
            )
        self._dropped = DroppedPivots()
        try:
            self._numeric.factorise(scaled, definite=self._definite)
        except NotPositiveDefiniteError as error:
            if double:
                raise NotPositiveDefiniteError(error.equation, self._definite) from None
            self.fall_back(self.arithmetic)
            return
        if self._definite and double:
            require_sound_pivots(self._numeric, scaled.matrix)
        self._current = True


class _Reading:
    """Nothing overwrites the factor meanwhile. CHOLMOD has one workspace, so it keeps the lock."""

    def __init__(self, state: State, need: Need) -> None:
        self._state, self._need = state, need

    def __enter__(self) -> Factored:
        with self._state.lock:
            factored = self._state.factored(self._need)
            self._state.readers += 1
            self._keeps_lock = isinstance(factored.numeric, Cholmod) and self._state.lock.acquire()
        return factored

    def __exit__(self, *error: object) -> None:
        with self._state.lock:
            self._state.readers -= 1
            if self._keeps_lock:
                self._state.lock.release()


def from_release(stored: dict[str, Any]) -> State:
    """From the pickle of a `Factor` without a version. Its matrix is factored again on use."""
    matrix = stored["_matrix"]
    scaled = Scaled(matrix.indptr, matrix.indices, matrix.data, stored["_scale"])
    return State(
        *(stored["_pattern"], scaled, stored["plan"], stored["_tree"], stored["engine"]),
        "single" if stored["_single"] else "double",
        stored.get("_definite", False),
    )
