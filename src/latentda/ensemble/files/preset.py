"""The `state` group: what a model's files hold, where the files do not say it themselves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

from latentda.observations.quantities import Quantity
from latentda.settings import Label, Names, number, settings, whole
from latentda.state.constraints import Constraint

__all__ = ["Creation", "Preset", "Stresses", "Tracer"]


@settings
class Tracer:
    """Variables that are not analysed, but exist only where a carrier does, as enthalpy does where there is ice.

    Where the analysis creates the carrier, they take the values of that cell's fullest layer in the same member.

    Attributes:
        names: Patterns such as `qice0*`.
        new: Their value where the member's cell had no carrier in any layer. None leaves them as they are.
        empty: Their value where the analysis removes the carrier.
        threshold: A carrier up to this is a trace, and counts as none.
        valid: Their range. Where the carrier changes, a value outside it is replaced as if the carrier were new.
    """

    names: Names
    carrier: Label
    new: Annotated[float, number(-1e30, 1e30)] | None
    empty: Annotated[float, number(-1e30, 1e30)] = 0.0
    threshold: Annotated[float, number(0, 1e30)] = 0.0
    valid: tuple[float, float] | None = None


@settings
class Stresses:
    """Variables that shrink as far as the strength Σ amount · exp(−decay (1 − Σ cover)) does (Hibler 1979)."""

    names: Names
    amount: Label
    cover: Label
    decay: Annotated[float, number(0, 1000)] = 20.0


@settings
class Creation:
    """How to create a quantity that is observed where no member has any.

    Attributes:
        amounts: What one unit of it adds to each variable's first layer.
        spread: The deviation that the forecast is taken to have there. None creates nothing.
    """

    quantity: Label
    amounts: dict[Label, float]
    spread: Annotated[float, number(1e-12, 1e12)] | None = None


@settings
class Preset:
    """`docs/reference.md` explains each key. The last two come from the command's own `mesh` and `mask`."""

    variables: Names | None = None
    bounds: Any = None
    units: dict[Label, Label] | None = None
    missing: dict[Label, float] | None = None
    layers: Names | None = None
    coordinates: Names | None = None
    levels: Names | None = None
    periodic: Names | dict[Label, Annotated[float, number(1e-12, 1e12)]] | None = None
    independent: bool = False
    member_dim: Label | None = None
    time_index: Annotated[int, whole(-(10**6), 10**6)] | None = None
    land: float | None = None
    constraints: Sequence[Constraint] = ()
    tracers: Sequence[Tracer] = ()
    stresses: Stresses | None = None
    create: Creation | None = None
    kcatbound: Annotated[int, whole(0, 3)] | None = None
    thickness: Label | None = None
    quantities: dict[Label, Quantity] | None = None
    types: dict[Label, Label] | None = None
    mask: Label | None = None
    mesh: Label | None = None

    def overridden(self, **values: Any) -> "Preset":
        """A copy with those of the command's own keys that are set."""
        return replace(self, **{key: value for key, value in values.items() if value is not None})
