"""The paper's second experiment: convection at an unseen Rayleigh number, with a forecast."""

import numpy as np

from support.experiment import Experiment, main


def kinetic_energy(fields):
    """Half the squared speed, over a box of area 2."""
    return (fields[:, :2] ** 2).sum(axis=1).mean(axis=(1, 2))


def total_energy(fields):
    """The kinetic energy, plus the potential energy of buoyancy."""
    height = (np.arange(fields.shape[2])[:, None] + 0.5) / fields.shape[2]
    return kinetic_energy(fields) - 2 * (fields[:, 2] * height).mean(axis=(1, 2))


RAYLEIGH_BENARD = Experiment(
    name="rayleigh_benard",
    nets=[{"n_latent": [6, 10]}, {"n_latent": [10], "max_epochs": [170]}],
    paper_latent_sizes=[4, 6, 8, 10],
    delays=[4, 8, 16, 24, 32, 48, 64],
    quoted={(15.809, 6e6): 4.098e-2, (37.139, 6e6): 2.596e-2, (47.656, 6e6): 3.716e-2},
    quoted_kind="total",
    channel=2,
    energies={"total energy": total_energy, "kinetic energy": kinetic_energy},
)

if __name__ == "__main__":
    main(RAYLEIGH_BENARD, __doc__)
