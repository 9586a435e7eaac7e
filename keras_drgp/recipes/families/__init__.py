"""The kinds of member. A new one is a subclass of `Family`, and a line here."""

from keras_drgp.recipes.families.base import Family
from keras_drgp.recipes.families.lag import LagFamily
from keras_drgp.recipes.families.modal import ModalFamily
from keras_drgp.recipes.families.plants import LinearFamily, StateSpaceFamily

FAMILIES: dict[str, type[Family]] = {
    "linear": LinearFamily,
    "state_space": StateSpaceFamily,
    "modal": ModalFamily,
    "lag": LagFamily,
}
