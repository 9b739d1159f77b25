"""The example of quality control in Y. Masuda's BLUPF90 tutorial, with the figures that it prints.

Its genotypes are those of snp4.txt, and of one more animal that has many missing calls.
"""

import numpy as np
from scipy.linalg import block_diag

import mace
from mace.files.model import read_model
from mace.inputs.national import read_inputs
from mace.options.reading import DataReading
from mace.phases import Phases
from tests.reference.frequencies import tuned
from tests.reference.relationship import tabular

POORLY_CALLED = (
    " ID003 15120251111512112211105021012021521121110005110112"
    "11101005101111111222500110011051112200150000111220"
)
# The tutorial's pedigree, numbered with parents first. Animals 1 to 6 are founders.
PARENTS = [(0, 0)] * 6 + [(3, 2), (5, 4), (3, 6), (7, 1), (7, 4), (11, 8), (11, 10), (11, 10)]
GENOTYPED = [2, 6, 3, 1, 10, 11, 12, 13, 14]
# The lower triangle of G^-1 - A22^-1, without the row of zeros of the removed animal.
PRINTED = """
    -0.335
    -0.161  10.624
    -0.421  -0.101   0.212
    -0.091   0.614  -0.018   0.773
     0.405   0.005   0.537  -2.964   0.064
    -0.329 -11.035  -0.154   1.684  -0.796  11.503
     0.265  -0.144  -0.342   0.291   1.421  -0.587  20.186
     0.265  -0.144  -0.342   0.291   1.421  -0.587 -20.738  20.186
"""
PARAMETERS = """DATAFILE,dat,NUMBER_OF_TRAITS,1,NUMBER_OF_EFFECTS,2,OBSERVATION(S),1,WEIGHT(S),
EFFECTS:,2 1 cross,3 14 cross,RANDOM_RESIDUAL VALUES,2.0,RANDOM_GROUP,2,RANDOM_TYPE,add_an_upginb
FILE,ped,(CO)VARIANCES,0.5,OPTION SNP_file snp,OPTION callrate 0.80,OPTION tunedG 0"""


def test_the_counts_and_the_matrix_after_quality_control(outside, tmp_path):
    rows = (outside / "blupf90" / "snp4.txt").read_text().splitlines()
    rows.insert(1, POORLY_CALLED)
    parents = np.array(PARENTS)
    a = tabular(*(parents - 1).T)
    codes = 4000 / np.where(parents, 2 - np.diag(a)[parents - 1], 2).sum(axis=1)
    np.savetxt(tmp_path / "ped", np.column_stack([range(1, 15), parents, codes.round()]), "%d")
    for name, lines in {
        "par": PARAMETERS.split(","),
        "dat": [f"{1 + i % 5} 1 {i}" for i in range(1, 15)],
        "snp": rows,
        "snp_XrefID": [f"{i} {row.split()[0]}" for i, row in zip(GENOTYPED, rows, strict=True)],
    }.items():
        (tmp_path / name).write_text("\n".join(lines))
    result = mace.convert(tmp_path / "par", out=tmp_path / "out")
    assert "removed 20 of the 100 SNPs and 1 of the 9 genotyped animals" in result.notes[0]

    file = read_model(result.model)
    inputs = read_inputs(file, DataReading(**file.reading), Phases(None))
    genomic, kept = inputs.given.genetic.relationship, np.delete(GENOTYPED, 1)
    animals = inputs.pedigree.ids.gather(genomic.nodes).cast(int).to_list()
    order = [animals.index(animal) for animal in kept]
    g, a22 = genomic.g.toarray()[np.ix_(order, order)], a[np.ix_(kept - 1, kept - 1)]
    # BLUPF90 tunes G with the removed animal in it, as one that is related to no other.
    g = tuned(block_diag(g, 1), block_diag(a22, 1))[:-1, :-1]
    difference = (np.linalg.inv(g) - np.linalg.inv(a22))[np.tril_indices(8)]
    np.testing.assert_allclose(difference, np.array(PRINTED.split(), float), atol=1e-3)
