"""Cross-validation: how well the merits of animals whose records are hidden predict them."""

from dataclasses import replace

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.national.model import AnimalModel
from mace.national.options import Options
from mace.national.solution import ModelSolution, SingleStep, solve_model
from mace.phases import Phases
from ordering.kernel import Array

_FEWEST = 3  # animals in a fold


def cross_validate(
    model: AnimalModel,
    whole: ModelSolution,
    genomic: SingleStep | None,
    traits: list[str],
    options: Options,
    phases: Phases,
) -> pl.DataFrame:
    """Predictive ability is the correlation with the records, corrected by the `whole` solution.

    The folds are of animals, so that an animal's records are hidden together.
    """
    animals, animal = np.unique(model.nodes[0], return_inverse=True)
    n_folds = options.cross_validate or 0
    if len(animals) < _FEWEST * n_folds:
        raise InputError(
            f"{len(animals):,} animals with records are too few for {n_folds} folds: a fold needs "
            f"{_FEWEST} or more"
        )
    fold = (np.random.default_rng(options.seed).permutation(len(animals)) % n_folds)[animal]
    corrected, rows = _corrected(model, whole), []
    models = {"pedigree": None} | ({"single-step": genomic} if genomic else {})
    for name, each in models.items():
        for hidden in range(n_folds):
            with phases("cross-validating", f"the {name} model, fold {hidden + 1}"):
                training = model.with_records(fold != hidden)
                merits = solve_model(
                    training, each, replace(options, reliability=None), Phases(None)
                ).merits
            for k, trait in enumerate(traits):
                tested = (fold == hidden) & ~np.isnan(corrected[:, k])
                pair = pl.DataFrame(
                    {"merit": merits[model.nodes[0, tested], k], "y": corrected[tested, k]}
                )
                ability = pair.select(pl.corr("merit", "y")).item()
                rows.append((name, trait, hidden + 1, len(pair), ability))
    columns = {
        "model": pl.String,
        "trait": pl.String,
        "fold": pl.Int64,
        "records": pl.Int64,
        "predictive_ability": pl.Float64,
    }
    return pl.DataFrame(rows, schema=columns, orient="row").fill_nan(None)


def _corrected(model: AnimalModel, whole: ModelSolution) -> Array:
    """For the fixed effects. J stays in, as it does in the merits."""
    corrected, first, t = model.observed.copy(), 0, model.n_traits
    for effect in model.fixed:
        solutions = whole.solved.x[first : first + t * effect.n_levels].reshape(-1, t)
        corrected -= solutions[effect.level] * np.reshape(effect.value, (-1, 1))
        first += t * effect.n_levels
    return corrected
