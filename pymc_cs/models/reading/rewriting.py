"""Expressions that cannot be evaluated as they were written, but can as PyMC compiles them."""

from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.models.reading.evaluate import (
    IntegerOverflow,
    Overflow,
    Values,
    evaluate,
    inlined,
    is_unknown_root,
)
from pymc_cs.models.reading.variables import NotUnderstood, quoted


def opened(model: Any, expression: Variable) -> Variable:
    """The expression with its nested graphs opened, but for inverses; rewritten if it must be."""
    (result,) = inlined([expression], {item: item for item in model.basic_RVs}, (InversePair,))
    if _overflow(model, result) is None:
        return result
    (result,) = _rewritten(model, [result], ("canonicalize", "stabilize"))
    if isinstance(error := _overflow(model, result), IntegerOverflow):
        users = [item for item in model.basic_RVs if expression in item.owner.inputs]
        data = [
            item for item in ancestors([expression], model.basic_RVs) if item in model.data_vars
        ]
        raise NotUnderstood(
            f"A parameter of {quoted(users) or 'the model'} overflows {error}, in PyMC's own "
            f"density too. Give {quoted(data) or 'its data'} as floats."
        )
    return result


def without_draws(model: Any, graphs: list[Variable]) -> list[Variable]:
    """Graphs that read the shape of a mixture's component, say, with that shape worked out."""
    if not any(isinstance(item.type, RandomType) for item in ancestors(graphs, model.basic_RVs)):
        return graphs
    return _rewritten(model, graphs, ("ShapeOpt", "canonicalize"))


def _rewritten(model: Any, graphs: list[Variable], include: tuple[str, ...]) -> list[Variable]:
    stand_ins = {item: item.type() for item in model.basic_RVs}
    closed = inlined(graphs, stand_ins, keep=(OpFromGraph,))
    copy = FunctionGraph(outputs=closed, clone=True, copy_inputs=False)
    rewrite_graph(copy, include=include)
    return inlined(copy.outputs, {new: item for item, new in stand_ins.items()}, (OpFromGraph,))


def _overflow(model: Any, expression: Variable) -> Overflow | None:
    """The worst overflow, if any, in the parts that depend on no random variable."""
    random, worst = set(model.basic_RVs), None
    values: Values = {}
    for node in toposort([expression], blockers=model.basic_RVs):
        if random.intersection(node.inputs) or any(map(is_unknown_root, node.inputs)):
            random.update(node.outputs)
            continue
        try:
            evaluate(node.outputs[0], values, strict=True)
        except IntegerOverflow as error:
            return error
        except Overflow as error:
            worst = error
            evaluate(node.outputs[0], values)
    return worst
