"""The check of a random regression's covariance matrix, which needs the regressors' values."""

from itertools import compress

from mace.errors import InputError, listed, warn
from mace.files.effects import RandomSection, not_definite
from mace.files.model import ModelFile
from mace.inputs.curves import curve_columns
from mace.mixed.bases import LEAST_EIGENVALUE, least_eigenvalue, loses_digits
from mace.mixed.reml.estimate import Estimate
from mace.national.model import AnimalModel
from mace.national.regressors import conditioned, orthonormal_basis


def require_usable_covariances(file: ModelFile, model: AnimalModel) -> None:
    for section, effect in zip(file.random_effects, model.random, strict=True):
        if least_eigenvalue(section.covariance) >= LEAST_EIGENVALUE:
            continue
        if loses_digits(orthonormal_basis(effect, model.n_traits), section.covariance):
            raise InputError(f"{section.where} cannot be used, as {_too_far(section)}")
        covariance = conditioned(effect, model.n_traits).covariance
        if least_eigenvalue(covariance) < LEAST_EIGENVALUE:
            raise not_definite(section.where, [section.labels[k] for k in section.places])


def beyond_digits(file: ModelFile, estimate: Estimate) -> list[bool]:
    """For each random effect, whether its estimated matrix holds only on its basis."""
    first = len(estimate.matrices) - len(file.random_effects)
    pairs = zip(estimate.parameters.covariances[first:], estimate.matrices[first:], strict=True)
    return [loses_digits(each.basis, matrix) for each, matrix in pairs]


def warn_of_lost_digits(file: ModelFile, estimate: Estimate) -> None:
    for section in compress(file.random_effects, beyond_digits(file, estimate)):
        warn(
            f"the ratios and the solutions are right, but no curve can be computed from the "
            f"{section.name} matrix in variances.csv or model.toml, as {_too_far(section)}"
        )


def _too_far(section: RandomSection) -> str:
    return (
        f"the regressors on {listed(curve_columns([section]))} are so alike that 16 digits cannot "
        "hold their covariances. Count them from a point within the data, or use legendre"
    )
