"""The figures of Fikse's tables, as printed."""

from typing import NamedTuple

TABLE_1 = {  # Small, Large
    "Countries": (7, 25),
    "Genetic groups": (228, 835),
    "Animals in the pedigree": (108_648, 197_716),
    "Males": (61_987, 105_396),
    "Females": (46_870, 92_946),
    "Females with 1 offspring": (32_072, 66_977),
    "Females with more": (15_008, 26_596),
    "Records": (60_859, 110_034),
    "Bulls with records": (56_775, 96_502),
    "Bulls with records in 1 country": (54_024, 89_609),
    "Bulls with records in more": (2_751, 6_893),
    "Bulls with records, without offspring": (55_455, 93_901),
    "Bulls with records, with offspring": (1_320, 2_601),
}

# From his introduction, for Small: a pedigree with dams over one with their sires in their place.
DAMS_OVER_GRANDSIRES = {"animals": 109 / 59, "time": 9.0}


class Row(NamedTuple):
    """A row of a Table 3."""

    rank: int
    upper: float  # million non-zeros
    factor: float
    work_space: float  # MB
    total: float  # seconds
    order: float
    numeric: float


KLEI, MS, DAM, BOTH = "klei", "klei+fikse-ms", "klei+fikse-dam", "klei+fikse-ms+fikse-dam"
TABLE_3 = {
    "small": {
        (KLEI, "mmd"): Row(147_337, 1.35, 20.19, 179, 382.9, 74.2, 308.2),
        (MS, "mmd"): Row(94_069, 1.12, 19.46, 169, 338.9, 56.3, 282.1),
        (DAM, "mmd"): Row(115_887, 1.23, 19.60, 172, 357.7, 65.5, 291.8),
        (BOTH, "mmd"): Row(62_619, 0.98, 19.66, 168, 343.7, 44.5, 298.8),
        (MS, "metis"): Row(94_069, 1.12, 21.23, 189, 251.5, 1.9, 249.2),
        (BOTH, "metis"): Row(62_619, 0.98, 19.00, 165, 199.9, 1.5, 198.1),
    },
    "large": {
        (KLEI, "mmd"): Row(390_723, 10.37, 627.00, 4_830, 30_806.9, 281.3, 30_519.6),
        (BOTH, "metis"): Row(207_514, 9.29, 517.56, 4_060, 19_169.4, 4.6, 19_159.8),
        (BOTH, "metis-tuned"): Row(207_514, 9.29, 408.72, 3_230, 12_812.0, 60.2, 12_747.8),
    },
}
