"""The form that needs only products with G: the regular equations with a border."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from factor.iterative.monitor import Product
from mace.mixed.bordered import Bordered
from mace.national.model import AnimalModel
from mace.national.solving.forms import Form
from ordering.kernel import Array
from ordering.threads import threads_for_kernels


class ProductForm(Form):
    def __init__(self, model: AnimalModel) -> None:
        super().__init__(model)
        with threads_for_kernels():
            self.bordered = Bordered(self.equations)
        self.size = self.bordered.size

    def product(self, data: Product, x: Array) -> Array:
        return data(x)

    def data(self) -> Product:
        return self.operator().matvec

    def operator(self) -> LinearOperator:
        return self.bordered.operator

    def preconditioner(self) -> LinearOperator:
        return self.bordered.preconditioner

    def rhs(self, b: Array) -> Array:
        return np.append(b, np.zeros(self.size - len(b)))

    def regular(self, x: Array) -> Array:
        return x[: self.equations.size]

    def start(self, regular: Array, weights: Array | None) -> Array:
        """Without weights, the genotypes are taken to have added nothing so far."""
        if weights is None:
            return self.rhs(regular)
        return self.bordered.with_weights(regular, weights)

    def weights(self, x: Array) -> Array:
        return self.bordered.weights(x)
