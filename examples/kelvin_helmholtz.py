"""The paper's third experiment: the Kelvin-Helmholtz instability, at unseen shear speeds."""

from support.experiment import Experiment, main

KELVIN_HELMHOLTZ = Experiment(
    name="kelvin_helmholtz",
    nets=[{"n_latent": [6, 8]}],
    paper_latent_sizes=[6, 8, 10, 15],
    delays=[2, 4, 8, 16, 40],
    quoted={(0.568, 0.05): 4.076e-3, (0.933, 0.05): 5.747e-3},
    quoted_kind="total",
    channel=0,
    energies={
        "total energy": lambda q: q[:, 3].mean(axis=(1, 2)),
        "kinetic energy": lambda q: ((q[:, 1] ** 2 + q[:, 2] ** 2) / (2 * q[:, 0])).mean((1, 2)),
    },
)

if __name__ == "__main__":
    main(KELVIN_HELMHOLTZ, __doc__)
