"""The repeating samples that the Riccati equation is solved for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.numerics.arrays import Floats, Ints, independent_rows, unrepeated


class Cycle(NamedTuple):
    """Samples in the order of their `ticks`, repeated every `length`. `C` and `R` are by sensor, padded with zeros."""

    length: int
    ticks: Ints
    sensors: Ints
    delivery: Floats
    outputs: Ints
    C: Floats
    R: Floats

    def retimed(self, length: int, ticks: Ints, sensors: Ints, delivery: Floats) -> "Cycle":
        """Other samples from the same sensors."""
        return self._replace(length=length, ticks=ticks, sensors=sensors, delivery=delivery)

    @property
    def variances(self) -> Floats:
        """Of each sensor's rows' noises."""
        return np.diagonal(self.R, axis1=1, axis2=2)

    def has_exact_row(self) -> bool:
        return bool((self.C.any(axis=2) & (self.variances == 0)).any())

    def independent(self) -> "Cycle":
        """The same samples as rows with independent noises, which the factored form needs."""
        if np.count_nonzero(self.R) == np.count_nonzero(self.variances):
            return self
        own = [
            independent_rows(C[kept], R[np.ix_(kept, kept)])[1:]
            for C, R in zip(self.C, self.R, strict=True)
            for kept in [unrepeated(C, R)]
        ]
        outputs, C, R = stack([rows for rows, _ in own], [np.diag(variances) for _, variances in own])
        return self._replace(outputs=outputs, C=C, R=R)


def stack(C: Sequence[Floats], R: Sequence[Floats]) -> tuple[Ints, Floats, Floats]:
    """The last three fields of a `Cycle`, from each sensor's output rows and noise covariance."""
    outputs = np.array([len(rows) for rows in C], dtype=np.int64)
    most = max(outputs.max(), 1)
    all_C, all_R = np.zeros((len(C), most, C[0].shape[1])), np.zeros((len(C), most, most))
    for i, count in enumerate(outputs.tolist()):
        all_C[i, :count], all_R[i, :count, :count] = C[i], R[i]
    return outputs, all_C, all_R
