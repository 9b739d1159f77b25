"""G, the relationships of the genotyped animals, by VanRaden's first method:

G = constant 11' + marker_variance ZZ' + polygenic A22
"""

import numpy as np

from factor.memory import require_memory
from factor.relationship import extract
from factor.relationship.coefficients import henderson_inverse
from factor.relationship.gene_flow import flow_down
from factor.relationship.implicit import A22Inverse
from factor.relationship.products import RelationshipBlock
from factor.relationship.schur import split
from mace.errors import InputError
from mace.pedigrees.lineage import Lineage
from mace.pedigrees.variances import merit_variance
from mace.relationships.genotypes import Genotypes
from ordering.kernel import Array


class GenomicMatrix:
    """`nodes` ascend, and the genotypes follow them. Only `toarray` forms the matrix."""

    def __init__(
        self, lineage: Lineage, nodes: Array, genotypes: Genotypes, blend: float, tune: bool
    ) -> None:
        self._lineage = lineage
        self.nodes = nodes
        self.genotypes = genotypes
        self.blend = blend
        skipped = lineage.n_groups
        parents = np.maximum(np.stack([lineage.sire, lineage.dam])[:, skipped:] - skipped, -1)
        sire, dam, selected, kept = extract(parents[0], parents[1], nodes - skipped)
        variance = lineage.variance[skipped + kept]
        self.a22 = RelationshipBlock(sire, dam, selected, selected, variance)
        self.a22_inverse = A22Inverse(split(henderson_inverse(sire, dam, variance), selected))

        markers = (1 - blend) / genotypes.heterozygosity
        self.tuning = self._tuning(markers) if tune else (0.0, 1.0)
        self.constant, slope = self.tuning
        self.marker_variance = slope * markers
        self.polygenic = slope * blend

    def _tuning(self, markers: float) -> tuple[float, float]:
        """a + bG has the trace and the sum of A22."""
        n, blend = len(self.nodes), self.blend
        trace = float(merit_variance(self._lineage, self.nodes, np.ones(1), np.zeros(1)).sum())
        total = float((self.a22 @ np.ones(n)).sum())
        spread = trace - total / n
        # 1'ZZ'1, which is 0 with the observed allele frequencies.
        shared = float((self.genotypes.transposed_times(np.ones((n, 1))) ** 2).sum())
        slope = spread / (markers * (self.genotypes.sum_of_squares - shared / n) + blend * spread)
        constant = ((1 - slope * blend) * total - slope * markers * shared) / n**2
        if constant < 0:
            raise InputError(
                "with these allele frequencies, tune would have to subtract a constant from G, "
                "which may leave it no covariance matrix: remove tune or frequencies from [genomic]"
            )
        return constant, slope

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        """Columns with the covariance G."""
        lineage = self._lineage
        polygenic = rng.standard_normal((lineage.size, columns))
        polygenic *= np.sqrt(self.polygenic * lineage.variance)[:, None]
        polygenic[: lineage.n_groups] = 0
        flow_down(lineage.sire, lineage.dam, polygenic)
        effects = rng.normal(0, np.sqrt(self.marker_variance), (self.genotypes.n_snps, columns))
        shared = rng.normal(0, np.sqrt(self.constant), columns)
        return self.genotypes.times(effects) + polygenic[self.nodes] + shared

    def toarray(self, advice: str = "genotype fewer animals") -> Array:
        """The `advice` is for a lack of memory."""
        require_memory(8 * len(self.nodes) ** 2, f"G of {len(self.nodes):,} animals", advice)
        dense = self.a22.toarray()
        dense *= self.polygenic
        dense += self.constant
        self.genotypes.add_crossproduct(self.marker_variance, dense)
        return dense


def genomic_dominance(g: GenomicMatrix) -> Array:
    """WW' / the sum of (2pq)^2 (Vitezica et al. 2013), with the identity as its blend."""
    genotypes, n = g.genotypes, len(g.nodes)
    if (coded := genotypes.as_dominance()) is None:
        raise InputError(
            "genomic-dominance needs calls of 0, 1 and 2 with some heterozygotes, and the "
            "genotypes are dosages or have none: give such calls, or remove that effect"
        )
    require_memory(8 * n**2, f"the dominance matrix of {n:,} animals", "genotype fewer animals")
    heterozygosity = 2 * genotypes.frequency * (1 - genotypes.frequency) * genotypes.used
    dense = np.diag(np.full(n, g.blend, dtype=float))
    coded.add_crossproduct((1 - g.blend) / (heterozygosity @ heterozygosity), dense)
    return dense
