"""The layers that are whole models of a plant. A `DRGP` is a mixture of them."""

from keras_drgp.layers.members.base import Member
from keras_drgp.layers.members.lag import DeepRecurrentGP
from keras_drgp.layers.members.modal import ModalGP
from keras_drgp.layers.members.state_space import StateSpaceGP

BY_FAMILY: dict[str, type[Member]] = {each.family: each for each in (DeepRecurrentGP, ModalGP, StateSpaceGP)}
