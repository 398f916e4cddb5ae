"""What the recipes share. A recipe is a function that returns a `DE` made of parts."""

from collections.abc import Callable, Mapping
from typing import cast

from jaxde.algorithms.audit import adapts
from jaxde.algorithms.de import DE, PopulationSize
from jaxde.operators.parameters import Parameter
from jaxde.operators.slots import Controls, as_tuple
from jaxde.pytree import Settings

Part = Callable[..., object] | Settings | Controls | Parameter | str | None  # an argument of `DE`


def refuse(parts: Mapping[str, Part], names: str, why: str, remedy: str = ", or use DE") -> None:
    """Raise an error for any argument that `names` lists. `why` may have a {} for the name."""
    for name in filter(parts.__contains__, names.split()):
        raise TypeError(f"{why.format(name)}; got {name}={parts[name]!r}. Leave it out{remedy}.")


def recipe(parts: dict[str, Part], population_size: PopulationSize, **own: Part) -> DE:
    """A `DE` of a recipe's own parts, but for those that the user gives."""
    refuse(parts, "F CR strategy", "this algorithm chooses {} by itself")
    de = DE().replace(population_size=population_size, **(own | parts))
    if "control" in own and parts.get("control") and not adapts(DE(control=de.control)):
        return de.replace(control=as_tuple(cast(Controls, own["control"])) + as_tuple(de.control))
    return de
