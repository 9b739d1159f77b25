"""A model's equations, for a researcher's own ordering, preconditioner or solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mace.errors import InputError
from mace.files.model import read_model
from mace.files.sources import Settings, Source
from mace.inputs import international, national
from mace.international.equations import build_equations
from mace.international.estimability import settled_solution
from mace.international.reductions import Reductions
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.national.solving.route import choose_route
from mace.national.solving.solution import formulate
from mace.options.definition import takes
from mace.options.international import BendWeights, Edits, Groups, ModelOptions, Reduce
from mace.options.national import Options
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.phases import Phases, Progress
from mace.reports.international import Names, effect_tables
from mace.reports.national import by_animal, fixed_labels, unknown_labels
from mace.runs.evaluation import effects_of
from ordering.kernel import Array


@dataclass(frozen=True, eq=False)
class Equations:
    """Mixed model equations, `matrix @ x = rhs`. Each part is built when it is first used.

    They come from `international_equations` and `national_equations`. The matrix is symmetric and
    positive semidefinite. Where it is singular, `back_solve` gives the same result for every
    solution.

    In a national model the fixed effects' unknowns are not the model's own. The records are
    centred, and a covariate moves the solutions of the classes and even their differences.
    `effects` and `transform` lead back to the model's.

    Attributes
    ----------
    rhs : numpy.ndarray
        The right-hand side.
    """

    rhs: Array
    _matrix: Callable[[], sparse.csr_array]
    _labels: Callable[[], pl.DataFrame]
    _operator: Callable[[], LinearOperator]
    _preconditioner: Callable[[], LinearOperator]
    _results: Callable[[Array], pl.DataFrame]
    _effects: Callable[[Array], pl.DataFrame] = lambda x: pl.DataFrame()
    _fixed_transform: sparse.csr_array | None = None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The coefficient matrix, with both its triangles."""
        return self._matrix()

    @cached_property
    def labels(self) -> pl.DataFrame:
        """A row for each equation, in their order, that says whose it is."""
        return self._labels()

    @cached_property
    def operator(self) -> LinearOperator:
        """The product with the matrix, as a pass over the data. No matrix is formed."""
        return self._operator()

    @cached_property
    def preconditioner(self) -> LinearOperator:
        """The approximate inverse that our own PCG uses. No matrix is formed."""
        return self._preconditioner()

    @cached_property
    def transform(self) -> sparse.csr_array:
        """T, such that Tx is the solution of the model as it was given, for centred records.

        A contrast k among the `labels` has the estimate k'Tx, and the variance k'T C^-1 T'k, with
        C the matrix. In MACE, T is the identity.
        """
        fixed = sparse.csr_array((0, 0)) if self._fixed_transform is None else self._fixed_transform
        others = sparse.eye_array(len(self.rhs) - fixed.shape[0])
        return sparse.csr_array(sparse.block_diag([fixed, others]))

    def effects(self, x: ArrayLike) -> pl.DataFrame:
        """Turn a solution of the equations into the model's own fixed and other effects.

        Parameters
        ----------
        x : array_like
            A number for each equation, as for `back_solve`.

        Returns
        -------
        polars.DataFrame
            The table of effects.csv. Where the matrix is singular, only the estimable functions of
            the fixed effects are the same for every solution.

        Raises
        ------
        InputError
            If `x` has the wrong length, or is not finite.

        Examples
        --------
        >>> import factor
        >>> import mace
        >>> import polars as pl
        >>> data = pl.DataFrame({"age": [1.0, 2.0, 3.0], "gain": [5.0, 7.0, 9.0]})
        >>> model = {"data": data, "traits": ["gain"], "residual": [[1.0]]}
        >>> e = mace.national_equations(model | {"fixed": {"covariates": ["age"]}})
        >>> e.effects(factor.cholesky(e.matrix).solve(e.rhs))["solution"].round(6).to_list()
        [3.0, 2.0]
        """
        return self._effects(self._checked(x))

    def back_solve(self, x: ArrayLike) -> pl.DataFrame:
        """Turn a solution of the equations into every animal's proofs or breeding values.

        Parameters
        ----------
        x : array_like
            A number for each equation. It is taken as it is, so the results of a solver that
            stopped early can be looked at too.

        Returns
        -------
        polars.DataFrame
            The table of international.csv, or of breeding_values.csv.

        Raises
        ------
        InputError
            If `x` has the wrong length, or is not finite.

        Examples
        --------
        >>> import factor
        >>> import mace
        >>> data = mace.simulate("fikse-small", scale=0.01)
        >>> e = mace.international_equations(data.pedigree, data.proofs, data.parameters)
        >>> len(e.back_solve(factor.cholesky(e.matrix).solve(e.rhs))) == len(data.pedigree)
        True
        """
        return self._results(self._checked(x))

    def _checked(self, x: ArrayLike) -> Array:
        n = len(self.rhs)
        try:
            solution = np.array(x, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"a solution is a vector of {n:,} numbers. SciPy's cg returns a pair: give "
                "its first part"
            ) from None
        if solution.shape not in ((n,), (n, 1)):
            raise InputError(f"there are {n:,} equations, and x has the shape {solution.shape}")
        if not np.isfinite(solution).all():
            raise InputError(
                "x is not finite: if the matrix is singular, solve with factor.cholesky or with "
                "conjugate gradients"
            )
        return solution.ravel()

    def __repr__(self) -> str:
        return f"<Equations in {len(self.rhs):,} unknowns>"


@takes(ModelOptions, DataReading)
def international_equations(
    pedigree: Source,
    proofs: Source,
    parameters: Source,
    *,
    trait_info: Source | None = None,
    residual_correlations: Source | None = None,
    groups: Groups = ModelOptions.groups,
    group_ridge: float | None = ModelOptions.group_ridge,
    inbreeding: bool = ModelOptions.inbreeding,
    breed: str | None = ModelOptions.breed,
    trait: str | None = ModelOptions.trait,
    edits: Edits | None = ModelOptions.edits,
    min_daughters: int = ModelOptions.min_daughters,
    min_edc: float = ModelOptions.min_edc,
    min_herds: int = ModelOptions.min_herds,
    deregress: bool = ModelOptions.deregress,
    bend: bool = ModelOptions.bend,
    bend_weights: BendWeights = ModelOptions.bend_weights,
    reduce: Reduce = ModelOptions.reduce,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> Equations:
    """Build the MACE equations that `solve` would solve.

    Parameters
    ----------
    pedigree, proofs, parameters : path or frame
        As for `solve`.
    trait_info, residual_correlations : path or frame, optional
        As for `solve`.
    {options}

    Returns
    -------
    Equations
        The countries' means come first, then the groups, and then the animals that the reductions
        leave, parents first. The labels have the columns effect, id and country. Fixed groups
        make the matrix singular, and so does a country without records.

    Raises
    ------
    InputError
        If the input cannot be used. Input that is only doubtful gives an `InputWarning`.
    MemoryError
        If the work would not fit.

    Examples
    --------
    >>> import mace
    >>> from scipy.sparse.linalg import cg
    >>> data = mace.simulate("fikse-small", scale=0.01)
    >>> e = mace.international_equations(data.pedigree, data.proofs, data.parameters)
    >>> x, failed = cg(e.operator, e.rhs, M=e.preconditioner, rtol=1e-10)
    >>> failed, e.labels.row(0), e.back_solve(x).columns[:3]
    (0, ('mean', None, 'C1'), ['animal', 'C1', 'C2'])
    """
    chosen, reading, phases = ModelOptions.of(locals()), DataReading.of(locals()), Phases(progress)
    sources: dict[str, Any] = {"pedigree": pedigree, "proofs": proofs, "parameters": parameters}
    sources |= {"trait_info": trait_info, "residual_correlations": residual_correlations}
    inputs = international.read_inputs(sources, chosen, reading, phases)
    names = Names(inputs.model, inputs.pedigree, inputs.countries)
    with phases("building", "the equations"):
        equations = build_equations(inputs.model, Reductions.parse(reduce))
    mixed = equations.mixed

    def results(x: Array) -> pl.DataFrame:
        means, merits, _ = settled_solution(equations, x)
        return names.by_animal(means + merits)

    def effects(x: Array) -> pl.DataFrame:
        return effect_tables(names, *settled_solution(equations, x))["effects"]

    return Equations(
        mixed.rhs,
        lambda: mixed.matrix,
        partial(names.of_equations, equations),
        lambda: mixed.operator,
        partial(pedigree_preconditioner, mixed),
        results,
        effects,
    )


@takes(DataReading)
def national_equations(
    model: Settings,
    *,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> Equations:
    """Build the mixed model equations of a national animal model.

    A single-step model gives those with the inverse of H, whatever its `form`, as the other forms
    have no sparse matrix.

    Parameters
    ----------
    model : path or dict
        As for `blup`.
    {options}

    Returns
    -------
    Equations
        The fixed effects come first, then the other random effects, the groups, and the animals,
        parents first. The labels have the columns kind, effect, level and trait. Each trait's
        records are centred, and the covariates are made orthogonal to the classes and to one
        another. So the fixed effects' solutions are not the model's: `effects` gives those. Two
        fixed classes, or fixed groups, make the matrix singular. So does an effect that is left
        out of a trait, as its equations there are empty. The unknowns of dominance, and of a
        matrix that is singular or sparse, are not its levels, so their labels have no level.

    Raises
    ------
    InputError
        If the input cannot be used. Input that is only doubtful gives an `InputWarning`.
    MemoryError
        If the work would not fit.

    Examples
    --------
    >>> import mace
    >>> import polars as pl
    >>> from scipy.sparse.linalg import spsolve
    >>> e = mace.national_equations({
    ...     "pedigree": pl.DataFrame({"animal": ["c", "d"], "sire": ["a", "b"], "dam": None}),
    ...     "data": pl.DataFrame({"animal": ["c", "d"], "gain": [5.0, 3.0]}),
    ...     "traits": ["gain"],
    ...     "residual": [[3.0]],
    ...     "genetic": {"columns": ["animal"], "covariance": [[1.0]]},
    ... })
    >>> e.labels["level"].to_list()
    [None, 'a', 'c', 'b', 'd']
    >>> e.back_solve(spsolve(e.matrix, e.rhs))["gain"].round(3).to_list()
    [0.25, -0.25, 0.125, -0.125]
    """
    phases, file = Phases(progress), read_model(model)
    route = choose_route(file.features, Options(), "equations")
    inputs = national.read_inputs(file, national.reading_for(file, locals()), phases)
    with phases("building", "the equations"):
        formulation = formulate(inputs.standardised.model, route)
    form, constraint = formulation.form, formulation.constraint

    def labels() -> pl.DataFrame:
        effects = zip(file.random_effects, form.model.random, inputs.levels, strict=True)
        random = [unknown_labels(*each) for each in effects]
        return pl.concat([fixed_labels(file, form.model, inputs.named), *random]).drop("shown")

    def results(x: Array) -> pl.DataFrame:
        if constraint:
            constraint.apply(x)
        genetic = form.model.genetic
        values = formulation.values(genetic, x) if genetic else np.empty(0)
        return by_animal(file.genetic, inputs.pedigree, values)

    def effects(x: Array) -> pl.DataFrame:
        if constraint:
            constraint.apply(x)
        return effects_of(file, inputs, formulation, x)

    return Equations(
        form.equations.rhs,
        lambda: form.equations.matrix,
        labels,
        form.operator,
        form.preconditioner,
        results,
        effects,
        inputs.standardised.transform,
    )
