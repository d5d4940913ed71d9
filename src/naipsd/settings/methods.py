"""The methods that a configuration can name, and how each is trained."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """A class in the module `naipsd.discriminants.<name>`, and how it is trained."""

    class_name: str
    title: str
    needs: tuple[str, ...] = ()  # methods whose out-of-fold scores it finds in `Pulses.variables`
    uses_shape_variables: bool = False
    pooled: bool = False  # one model for all energies, in place of one per bin
    sign: int = 1  # -1 if a lower score is more nuclear


# A method comes after those that it needs.
METHODS = {
    "lnmt": Method("MeanTime", "lnMT", sign=-1),
    "llr": Method("LikelihoodRatio", "LLR"),
    "lc": Method("LinearCombination", "LC", needs=("lnmt", "llr")),
    "photon": Method("PhotonLikelihood", "Photon", pooled=True),
    "svm": Method("SupportVectorMachine", "SVM", needs=("lnmt", "llr", "photon"), uses_shape_variables=True),
    "bdt": Method("BoostedTrees", "BDT", needs=("lnmt", "llr", "photon"), uses_shape_variables=True),
}


def with_needs(names: list[str]) -> list[str]:
    """These methods and all that they build on, in the order of training."""
    wanted = set(names)
    for name in reversed(METHODS):
        if name in wanted:
            wanted.update(METHODS[name].needs)
    return [name for name in METHODS if name in wanted]
