"""Laws of each family with made-up numbers, for tests that need no solver."""

import numpy as np

from optihold.runtime.laws import Law, families
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.mls import MovingLeastSquares
from optihold.runtime.laws.families.polynomial import Polynomial, term_count
from optihold.runtime.laws.families.rbf import Radial
from optihold.runtime.laws.regions import Box

FAMILIES = tuple(families.FAMILIES)


def example_correction(family, n, outputs, random, degree=5):
    transform = np.eye(n) / 2 + 0.05 * random.normal(size=(n, n))
    frame = Frame(transform, np.full(n, -0.9), np.ones(n))
    if family == "polynomial":
        return Polynomial(frame, degree, random.normal(size=(term_count(n, degree), outputs)))
    places = random.uniform(-1, 1, (40, n))
    values = random.normal(size=(40, outputs))
    if family == "rbf":
        return Radial(frame, places, random.uniform(0.5, 20, 40), values)
    assert family == "mls", f"Add an example of the family {family}."
    gradients = random.normal(size=(40, outputs, n))
    places[0], values[0], gradients[0] = 0, 0, 0
    return MovingLeastSquares(frame, 8, places, values, gradients, np.ones(outputs))


def example_law(family, n=3, m=2, seed=0, degree=5):
    """The last state is periodic, and the first input bounded."""
    random = np.random.default_rng(seed)
    x_eq, u_eq = random.normal(size=n), random.normal(size=m)
    bounded = np.arange(m) == 0
    return Law(
        name="example",
        state_names=tuple(f"x{i}" for i in range(n)),
        input_names=tuple(f"u{i}" for i in range(m)),
        h=0.1,
        x_eq=x_eq,
        u_eq=u_eq,
        K=random.normal(size=(m, n)),
        S=np.eye(n),
        lower=np.where(bounded, u_eq - 1.1, -np.inf),
        upper=np.where(bounded, u_eq + 0.7, np.inf),
        periods=np.where(np.arange(n) == n - 1, 2 * np.pi, 0.0),
        correction=example_correction(family, n, m, random, degree),
        value_correction=example_correction("polynomial", n, 1, random, 3),
        description={"plant": {"name": "example"}},
        region=Box(x_eq - 1, x_eq + 1),
    )


def states_about(law, count=300, spread=1.0):
    return law.x_eq + spread * np.random.default_rng(1).uniform(-1, 1, (count, law.n))
