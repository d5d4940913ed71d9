"""Each method's class, imported only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING

from naipsd.settings.methods import METHODS

if TYPE_CHECKING:
    from naipsd.discriminants.protocol import Discriminant


def module_of(name: str) -> str:
    """The module of the method with this name."""
    return f"naipsd.discriminants.{name}"


def discriminant(name: str) -> "type[Discriminant]":
    """The class of the method with this name."""
    return getattr(import_module(module_of(name)), METHODS[name].class_name)
