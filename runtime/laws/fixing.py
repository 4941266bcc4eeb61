"""A scheduled law at one value of its parameters, as an ordinary law of the same family."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.polynomial import Polynomial

AnyLaw = TypeVar("AnyLaw", bound=LawData)


def fixed_at(law: AnyLaw, values: Array) -> AnyLaw:
    """`values` are the scheduled ones, within their ranges. The evidence is not carried over."""
    if (schedule := law.schedule) is None:
        return law
    scaled, feasibility = schedule.scaled(values), law.feasibility
    return replace(
        centred_at(law, values),
        correction=_fixed(law.correction, scaled),
        value_correction=_fixed(law.value_correction, scaled),
        feasibility=feasibility
        and replace(feasibility, function=_fixed(feasibility.function, scaled)),
        validation=None,
        training=None,
        schedule=None,
    )


def centred_at(law: AnyLaw, values: Array) -> AnyLaw:
    """The same scheduled law with other defaults, and with its problem described at those."""
    if (schedule := law.schedule) is None:
        return law
    scaled, plant = schedule.scaled(values), dict(law.description["plant"])
    x_eq, u_eq = law.equilibrium_at(scaled)
    plant["parameters"] = plant["parameters"] | dict(
        zip(schedule.names, values.tolist(), strict=True)
    )
    plant["equilibrium"] = {"x": x_eq.tolist(), "u": u_eq.tolist()}
    return replace(
        law,
        x_eq=x_eq,
        u_eq=u_eq,
        K=schedule.K(scaled).reshape(law.K.shape),
        S=schedule.S(scaled).reshape(law.S.shape),
        description={**law.description, "plant": plant},
        schedule=replace(schedule, defaults=values),
    )


def _fixed(correction: Correction, scaled: Array) -> Correction:
    whole = correction.frame
    size = len(whole.low) - len(scaled)
    if not (whole.transform[size:, :size].any() or whole.transform[:size, size:].any()):
        frame = Frame(whole.transform[:size, :size].copy(), whole.low[:size], whole.high[:size])
        y = whole(np.append(np.zeros(size), scaled))[size:]
        if isinstance(correction, Polynomial):
            return correction.with_last_fixed(frame, y)
        if isinstance(correction, Network):
            return _fixed_network(correction, frame, y)
    raise InputError(f"The parameters cannot be taken out of this {correction.summary}.")


def _fixed_network(network: Network, frame: Frame, y: Array) -> Network:
    """The parameters only add to the biases of the layers that see the features."""
    size, (first, *hidden, last) = len(frame.low), network.layers

    def folded(layer: Array, before: int) -> Array:
        columns = before + size + np.arange(len(y))
        rest = np.delete(layer, columns, axis=1)
        rest[:, -1] += layer[:, columns] @ y
        return rest

    layers = folded(first, 0), *hidden, folded(last, network.size)
    return Network(frame, layers, network.sharpness[:size], network.turn[:size], network.activation)
