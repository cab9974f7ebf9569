"""Expressions whose fixed parts overflow as they were written, though not as PyMC compiles them."""

from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.models.reading.evaluate import IntegerOverflow, Overflow, Values, evaluate, inlined
from pymc_cs.models.reading.variables import NotUnderstood, quoted


def opened(model: Any, expression: Variable, keep: tuple[type, ...] = (InversePair,)) -> Variable:
    """The expression with its nested graphs opened, and rewritten if it must be."""
    (result,) = inlined([expression], {item: item for item in model.basic_RVs}, keep)
    if _overflow(model, result) is None:
        return result
    stand_ins = {item: item.type() for item in model.basic_RVs}
    (result,) = inlined([result], stand_ins, keep)
    copy = FunctionGraph(outputs=[result], clone=True, copy_inputs=False)
    rewrite_graph(copy, include=("canonicalize", "stabilize"))
    (result,) = inlined(copy.outputs, {new: item for item, new in stand_ins.items()}, keep)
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


def _overflow(model: Any, expression: Variable) -> Overflow | None:
    """The worst that happens in the parts that depend on no random variable."""
    random, found = set(model.basic_RVs), None
    values: Values = {}
    for node in toposort([expression], blockers=model.basic_RVs):
        if random.intersection(node.inputs):
            random.update(node.outputs)
            continue
        try:
            evaluate(node.outputs[0], values, strict=True)
        except IntegerOverflow as error:
            return error
        except Overflow as error:
            found = error
            evaluate(node.outputs[0], values)
    return found
