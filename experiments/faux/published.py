"""The example and the figures of Faux and Gengler's tables, as printed."""

# Table 4: sire and dam, numbered from 1, and whether the animal is selected.
EXAMPLE = {
    "A": (0, 0, False),
    "B": (0, 0, False),
    "C": (1, 2, True),
    "D": (0, 0, False),
    "E": (3, 4, False),
    "F": (0, 0, True),
    "G": (6, 5, True),
    "H": (0, 4, False),
    "I": (8, 0, True),
    "J": (1, 0, True),
    "K": (6, 0, True),
    "L": (0, 5, True),
}
# Below the diagonal, which is 1. Table 5 marks the entries of Table 2.
TABLE_1 = {"GC": 0.25, "GF": 0.5, "IG": 0.06, "JC": 0.25, "JG": 0.06, "KF": 0.5, "KG": 0.25,
           "LC": 0.25, "LG": 0.25, "LI": 0.06, "LJ": 0.06}  # fmt: skip
TABLE_2 = {"GC": -0.25, "GF": -0.5, "IC": 0.02, "IF": 0.05, "IG": -0.09, "JC": -0.25, "KF": -0.5,
           "LC": -0.18, "LF": 0.13, "LG": -0.27, "LI": -0.05}  # fmt: skip

TABLE_3 = {
    "Animals": 387_499,
    "Cows": 366_773,
    "Bulls": 20_726,
    "Born before 1950": 5_441,
    "Born 1950 to 1974": 24_577,
    "Born 1975 to 1999": 229_016,
    "Born 2000 to 2012": 128_465,
    "Most generations": 39,
    "Mean generations, before 1950": 3.28,
    "Mean generations, 1950 to 1974": 6.49,
    "Mean generations, 1975 to 1999": 19.03,
    "Mean generations, 2000 to 2012": 25.11,
    "Both parents unknown": 70_167,
    "Only the dam known": 69_721,
    "Only the sire known": 17_141,
    "Both parents known": 230_470,
}

TABLE_6 = {  # selected animals: the size of the extracted population
    4_000: 40_196,
    8_000: 59_120,
    12_000: 73_864,
    16_000: 87_237,
    32_000: 127_809,
    48_000: 159_259,
    64_000: 183_750,
    80_000: 204_637,
    96_000: 222_546,
    112_000: 238_130,
    128_000: 252_147,
}

GAIN_OF_B = {4_000: 1.67, 8_000: 1.75, 12_000: 1.77}
MEAN_GAIN_OF_B = 1.73
PATTERN_SECONDS = {4_000: 0.03, 8_000: 0.11, 12_000: 0.29}  # without any ancestors
GENERATIONS = {4_000: 23, 8_000: 24, 12_000: 24}  # until the extraction ends
