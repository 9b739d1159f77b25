"""The shapes of Fikse's two data sets."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Design:
    """Counts from Table 1 of Fikse (2007), and the breeding structure that he does not report.

    The structure is calibrated to the rank, non-zeros and MMD factor of his Klei equations.
    """

    countries: int
    groups: int
    males: int
    dams_of_one: int
    dams_of_several: int
    records: int
    proven: int  # bulls with a record
    proven_abroad: int  # of those, with records in several countries
    proven_sires: int  # of those, with offspring

    sire_concentration: float  # Zipf exponent of offspring per sire within a year
    imported_sires: float  # share of offspring whose sire is chosen from the whole world
    imported_dams: float  # share of dams' offspring born in another country
    family_size: float  # mean offspring of a dam with several
    sons_of_single_dams: float = 0.0  # share of the dams of one daughter that get a son instead

    def scaled(self, scale: float) -> "Design":
        """The same countries and structure, with `scale` times the animals, records and groups."""
        counts = (
            *("groups", "males", "dams_of_one", "dams_of_several"),
            *("records", "proven", "proven_abroad", "proven_sires"),
        )
        return replace(self, **{c: max(1, round(getattr(self, c) * scale)) for c in counts})


DESIGNS = {
    "fikse-small": Design(
        countries=7,
        groups=228,
        males=61_800,
        dams_of_one=32_072,
        dams_of_several=15_008,
        records=60_859,
        proven=56_775,
        proven_abroad=2_751,
        proven_sires=1_320,
        sire_concentration=2.3,
        imported_sires=0.7,
        imported_dams=0.15,
        family_size=3.0,
    ),
    "fikse-large": Design(
        countries=25,
        groups=835,
        males=105_000,
        dams_of_one=66_977,
        dams_of_several=26_596,
        records=110_034,
        proven=96_502,
        proven_abroad=6_893,
        proven_sires=2_601,
        sire_concentration=2.15,
        imported_sires=0.7,
        imported_dams=0.65,
        family_size=2.65,
    ),
}
