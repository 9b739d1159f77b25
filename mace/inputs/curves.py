"""The points and sums of a random regression's curve that a user asks for, and indexes."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mace.errors import InputError, listed, nearest
from mace.files.effects import RandomSection
from mace.files.formulas import NUMBER, Polynomial, Regressor
from mace.files.indexes import Indexes
from mace.national.legendre import legendre
from mace.options.national import Points, as_texts
from ordering.kernel import Array

_MOST_STEPS = 1_000_000
Point = dict[str, tuple[float, float]]  # each column's first and last value


class Curve(NamedTuple):
    labels: list[str]
    weights: Array  # labels x genetic coefficients


def curve_columns(effects: Iterable[RandomSection | None]) -> list[str]:
    """The columns of the data that these effects regress on."""
    regressors = [each for effect in effects if effect for each in effect.regressors]
    return list(dict.fromkeys(each.column for each in regressors if each.column))


def read_points(columns: list[str], at: Points | None, sums: Points | None) -> list[Point]:
    """They need no data, so a slip shows at once."""
    points = []
    for flag, given in (("--at", at), ("--sum-over", sums)):
        for text in as_texts(given) or ():
            if not columns:
                raise InputError(f"{flag} needs a random regression: give [genetic] regressors")
            for each in text.split(",") if len(columns) == 1 else [text]:
                points.append(_point(each, columns, flag))
    return points


def _point(text: str, columns: list[str], flag: str) -> Point:
    is_sum, point, items = flag == "--sum-over", {}, text.split(",")
    for item in items:
        name, _, value = (part.strip() for part in item.rpartition("="))
        ends = value.split("..")
        if len(ends) <= 2 and all(re.fullmatch(NUMBER, end) for end in ends):
            point[name or columns[0] * (len(columns) == 1)] = float(ends[0]), float(ends[-1])
    ranges = [(first, last) for first, last in point.values() if first != last]
    if (
        len(items) != len(columns)
        or point.keys() != {*columns}
        or len(ranges) != is_sum
        or any(
            first % 1 or last % 1 or not 0 < last - first < _MOST_STEPS for first, last in ranges
        )
    ):
        values = ["5..305" if is_sum else "150", *["30"] * len(columns)]
        example = ",".join(map("=".join, zip(columns, values, strict=False)))
        raise InputError(
            f"{flag} has '{text}': give a number for {listed(columns, 12)}"
            + ", with one range of whole numbers" * is_sum
            + f", like {example}"
        )
    return {name: point[name] for name in columns}


def curve(
    genetic: RandomSection | None,
    points: list[Point],
    polynomials: list[Polynomial],
) -> Curve:
    """For each point, and each genetic column and trait."""
    if genetic is None:
        return Curve([], np.empty((0, 0)))
    rows: dict[str, Array] = {}
    t = len(genetic.traits)
    for point in points:
        name, sums = point_name(point), regressors_at(genetic, point, polynomials)
        weights = np.kron(np.eye(len(genetic.columns)), np.kron(sums, np.eye(t)))
        labels = [
            ":".join(filter(None, [trait, column])) + f"@{name}"
            for column in ["", *genetic.columns[1:]]
            for trait in genetic.trait_names
        ]
        shown = np.resize(genetic.traits, len(labels))
        rows |= {
            label: row for label, row, kept in zip(labels, weights, shown, strict=True) if kept
        }
    return Curve(list(rows), np.reshape([*rows.values()], (len(rows), len(genetic.labels))))


def weights_of(
    label: str, genetic: RandomSection, polynomials: list[Polynomial], where: str
) -> Array:
    """Of a column that the breeding values can have, such as milk or milk@dim=5..305."""
    labels = np.array(genetic.labels)[genetic.shown].tolist()
    if label in labels:
        return 1.0 * (np.array(genetic.labels) == label)
    name, _, text = label.rpartition("@")
    if name and (columns := curve_columns([genetic])):
        try:
            point = _point(text, columns, "--sum-over" if ".." in text else "--at")
        except InputError:
            example = f"{name}@{columns[0]}=5..305"
            raise InputError(f"{where} '{label}': write a point or a sum like {example}") from None
        labels, weights = curve(genetic, [point], polynomials)
        if (written := f"{name}@{point_name(point)}") in labels:
            return np.asarray(weights[labels.index(written)])
    raise InputError(
        f"{where} '{label}'{nearest(label, labels)}, which is no column of the breeding values: "
        f"choose from {listed(labels, 12)}"
    )


def with_indexes(
    asked: Curve, indexes: Indexes, genetic: RandomSection | None, polynomials: list[Polynomial]
) -> Curve:
    rows = []
    for name, weights in indexes.items():
        assert genetic is not None
        terms = (weights_of(key, genetic, polynomials, f"[index.{name}] has") for key in weights)
        rows.append(np.array([*weights.values()]) @ np.array([*terms]))
    return Curve([*asked.labels, *indexes], np.vstack([asked.weights, *rows]))


def point_name(point: Point) -> str:
    return ",".join(
        f"{column}={first:.15g}" + f"..{last:.15g}" * (first != last)
        for column, (first, last) in point.items()
    )


def regressors_at(effect: RandomSection, point: Point, polynomials: list[Polynomial]) -> Array:
    """Their values, or their sums if the point has a range."""
    steps = np.broadcast_arrays(*(np.arange(a, b + 0.5) for a, b in point.values()))
    values, spans = dict(zip(point, steps, strict=True)), effect.spans(polynomials)
    return np.array([_sum(regressor, values, spans) for regressor in effect.regressors])


def _sum(
    regressor: Regressor, values: dict[str, Array], spans: Mapping[Regressor, tuple[float, float]]
) -> float:
    if regressor.column is None:
        return len(next(iter(values.values())))
    own = values[regressor.column]
    if regressor.order is None:
        return float(own.sum())
    low, high = spans[regressor]
    for value in own[(own < low) | (own > high)][:1]:
        raise InputError(
            f"{regressor.column} = {value:g} lies outside the curve, which runs from {low:g} to "
            f"{high:g}: ask for less, or give legendre a wider range and covariances to suit it"
        )
    return float(legendre(own, regressor.order, (low, high)).sum())
