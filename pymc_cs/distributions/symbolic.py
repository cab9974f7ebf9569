"""The random-variable op that the compound-symmetric distributions are built on."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.variable import TensorVariable


class DrawnRV(SymbolicRandomVariable):
    """A variable whose draws are a graph over plain PyMC variables, so every backend compiles it.

    Subclasses give ``name``, ``extended_signature`` and ``draw``. One that gives ``logp`` and
    ``support_point`` too has a PyMC ``distribution``, whose ``dist`` takes a list of parameters.
    """

    distribution: type[Continuous]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if name := vars(cls).get("name"):
            cls._print_name = name, f"\\operatorname{{{name}}}"
        if hasattr(cls, "logp"):
            # PyMC learns of an op's density when a distribution that names the op is defined.
            methods = {name: getattr(cls, name) for name in ("rv_op", "logp", "support_point")}
            cls.distribution = type(cls.__name__, (Continuous,), {"rv_type": cls, **methods})

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        """The next random state, and draws whose batch shape is ``size``."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        params = tuple(pt.as_tensor_variable(param) for param in params)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            # Left as None, the batch dimensions would be dropped when PyMC expands the size.
            implied = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
            size = normalize_size_param(implied)
        # Fresh inputs, because one parameter may be, or be computed from, another.
        inner = [param.clone() if isinstance(param, Constant) else param.type() for param in params]
        next_rng, draws = cls.draw(rng, tuple(size), *inner)
        outputs = [next_rng, draws.astype("floatX")]
        return cls(inputs=[rng, size, *inner], outputs=outputs)(rng, size, *params)
