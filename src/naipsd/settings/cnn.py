"""The convolutional network."""

from pydantic import Field

from naipsd.settings.base import Settings


class Cnn(Settings):
    """The convolutional network, which runs only if `cnn` is among the `methods`."""

    filters: int = Field(8, ge=1, le=64, description="Filters in each of the two convolutions.")
    networks: int = Field(
        3, ge=1, le=20, description="Networks that are averaged; each stops on other validation events."
    )
    max_steps: int = Field(
        1500, ge=1, le=1_000_000, description="Most batches that train a network, if it does not stop early."
    )
    max_events: int = Field(
        50_000,
        ge=200,
        description="Most events that train, divided evenly among classes and folds. All events are scored.",
    )
    seed: int = Field(
        0, ge=0, description="Seed of the initial weights, the validation events and the batches."
    )
