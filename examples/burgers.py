"""The paper's first experiment: a shock in Burgers' equation, at unseen Reynolds numbers."""

from support.experiment import Experiment, main

BURGERS = Experiment(
    name="burgers",
    nets=[{"n_latent": [2, 4]}],
    paper_latent_sizes=[2, 4, 6, 8, 10],
    delays=[2, 4, 8, 16, 32],
    quoted={(1.85, 290.8): 1.002e-3, (1.85, 646.0): 7.679e-4},
    quoted_kind="reconstruction",
    channel=0,
    energies={"total energy": lambda u: (u**2).mean(axis=1)},  # Half of u² over a length of 2.
)

if __name__ == "__main__":
    main(BURGERS, __doc__)
