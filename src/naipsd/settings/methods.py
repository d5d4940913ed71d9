"""The methods that a configuration can name, and how each is trained."""

from collections.abc import Collection
from dataclasses import dataclass
from importlib.util import find_spec


@dataclass(frozen=True)
class Method:
    """A class in the module `naipsd.discriminants.<name>`, and how it is trained."""

    class_name: str
    title: str
    needs: tuple[str, ...] = ()  # methods whose out-of-fold scores it finds in `Pulses.variables`
    takes: tuple[str, ...] = ()  # pooled methods that it finds there too, but only if they are run
    uses_shape_variables: bool = False
    uses_cells: bool = False
    pooled: bool = False  # one model for all energies, in place of one per bin
    sign: int = 1  # -1 if a lower score is more nuclear
    libraries: tuple[str, ...] = ()  # that train it, from the optional extra of its name


_STACKED = ("lnmt", "llr", "photon")

# A method comes after those that it needs.
METHODS = {
    "lnmt": Method("MeanTime", "lnMT", sign=-1),
    "llr": Method("LikelihoodRatio", "LLR"),
    "lc": Method("LinearCombination", "LC", needs=("lnmt", "llr")),
    "photon": Method("PhotonLikelihood", "Photon", pooled=True),
    "svm": Method("SupportVectorMachine", "SVM", needs=_STACKED, takes=("cnn",), uses_shape_variables=True),
    "bdt": Method("BoostedTrees", "BDT", needs=_STACKED, takes=("cnn",), uses_shape_variables=True),
    "cnn": Method("ConvolutionalNetwork", "CNN", uses_cells=True, pooled=True, libraries=("jax", "optax")),
}
DEFAULT_METHODS = [name for name, method in METHODS.items() if not method.libraries]


def inputs_of(name: str, among: Collection[str]) -> list[str]:
    """The methods whose scores this one is trained on, in an analysis of the methods `among`."""
    method = METHODS[name]
    optional_inputs = [other for other in method.takes if other in among]
    return [*method.needs, *optional_inputs]


def with_needs(names: list[str], among: Collection[str] = ()) -> list[str]:
    """These methods and all that they build on, in the order of `METHODS`."""
    wanted = set(names)
    for name in reversed(METHODS):
        if name in wanted:
            wanted.update(inputs_of(name, among))
    return [name for name in METHODS if name in wanted]


def use_cells(names: Collection[str]) -> bool:
    return any(METHODS[name].uses_cells for name in names)


def missing_extra(name: str) -> str:
    """What to install before this method can be trained; empty if nothing."""
    if all(find_spec(library) for library in METHODS[name].libraries):
        return ""
    return f"training {name} needs an optional extra; install it with: pip install 'naipsd[{name}]'"
