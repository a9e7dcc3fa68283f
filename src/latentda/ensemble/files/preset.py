"""Define the settings of the config group `state`, which say what a model's files do not say of themselves.

A `Preset` holds them for one model, such as CICE or MOM6: units, coordinates, masks, constraints, and the variables
that must follow the analysed ones. Every reader and writer of a model's files takes one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

from latentda.netcdf.in_memory import FileName
from latentda.observations.operators import Quantity
from latentda.settings import Label, Names, number, settings, whole
from latentda.state.constraints import CategoryLimits
from latentda.state.description import Constraint
from latentda.state.lengths import Length

__all__ = ["Creation", "Preset", "Stresses", "Tracer"]


@settings
class Tracer:
    """Variables that are not analysed, but exist only where a carrier does, as enthalpy does where there is ice.

    Where the analysis creates the carrier, they take the values of that cell's fullest layer in the same member.

    Attributes:
        names: Patterns for the variables' names, such as `qice0*`.
        carrier: The analysed variable with which they appear and vanish.
        new: Their value where the member's cell had no carrier in any layer. None leaves them as they are.
        empty: Their value where the analysis removes the carrier.
        threshold: A prior's carrier up to this amount counts as none.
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
    """Variables that are scaled down by the factor by which the analysis lowers the ice strength, and never up.

    The strength is Σ amount · exp(−decay (1 − Σ cover)), with sums over the categories (Hibler 1979).

    Attributes:
        names: Patterns for the stresses' names.
        amount, cover, decay: The two variables and the constant in the strength Σ amount · exp(−decay (1 − Σ cover)).
    """

    names: Names
    amount: Label
    cover: Label
    decay: Annotated[float, number(0, 1000)] = 20.0


@settings
class Creation:
    """The rule for creating a quantity, such as new ice, where it is observed and no member has any.

    Attributes:
        amounts: What one unit of it adds to each variable's first layer.
        spread: The standard deviation that the forecast is taken to have there. An amount below half of this is not
            created, and None creates nothing.
        quantity: Its name among `state.quantities`.
    """

    quantity: Label
    amounts: dict[Label, float]
    spread: Annotated[float, number(1e-12, 1e12)] | None = 0.3


@settings
class Preset:
    """What a model's files hold, where they do not say it themselves.

    A preset (`state=cice`, `mom6`, `nextsimdg` or `state=my_model.yaml`) sets these keys. `mask` and `mesh` come from
    the command's own keys.

    Attributes:
        variables, bounds, mask, mesh, covariates: Defaults for the command's own keys of these names.
        units: Units that the file lacks or misstates, such as `{aice:fraction,x:km}`.
        missing: What a missing value in an unmasked cell means, such as `{thickness:0}`.
        layers: Dimensions that are categories or levels, where that cannot be told.
        coordinates: The variables that hold the positions, where no attribute names them.
        levels: The variables that hold the depths, heights or pressures of the levels, where no attribute marks them.
        periodic: Axes that wrap, as a list or as `{x:period}`. Longitude always does.
        independent: Treat a line of cells with no positions as unrelated columns, which a local filter analyses apart.
        member_dim, time_index: The members' dimension; and which of several times to analyse, by default the newest.
            `all` analyses each in turn, with the observations that are nearest to it.
        land: The mask's value on land.
        keep_wild: Analyse a member that seems to have blown up as it is. By default another replaces it.
        constraints: A list of rules; see docs/own-files.md#constraints.
        tracers: Variables that come and go with a carrier, as a list of `{names, carrier, new, empty, threshold,
            valid}`; see docs/own-files.md#variables-that-follow.
        stresses: Variables that are scaled down by the factor by which the analysis lowers the ice strength.
        create: A quantity that may be created where no member has any.
        kcatbound, kitd: For CICE: the scheme of category limits and the kind of remapping, as in its namelist.
        standard_names: CF's standard names, where the file lacks them, such as `{temp:sea_water_temperature}`.
        points: The coordinates of variables that lie apart from the others, such as `{uvel:[ULAT,ULON]}`.
        polynomial: Dimensions along which a variable holds its mean in a cell and then higher components.
        thickness: The variable that holds each layer's thickness, from which depths follow.
        quantities: What may be observed besides the variables: `{name: {sum, over, units, bounds}}`.
        types: Maps a format's observation types to the names of variables or quantities.
    """

    variables: Names | None = None
    bounds: Any = None
    units: dict[Label, Label] | None = None
    missing: dict[Label, float] | None = None
    layers: Names | None = None
    coordinates: Names | None = None
    levels: Names | None = None
    periodic: Names | dict[Label, Length] | None = None
    independent: bool = False
    member_dim: Label | None = None
    time_index: Annotated[int, whole(-(10**6), 10**6)] | Literal["all"] | None = None
    land: float | None = None
    constraints: Sequence[Constraint] = ()
    tracers: Sequence[Tracer] = ()
    stresses: Stresses | None = None
    create: Creation | None = None
    kcatbound: Annotated[int, whole(-1, 3)] | None = None
    kitd: Annotated[int, whole(0, 1)] | None = None
    standard_names: dict[Label, Label] | None = None
    points: dict[Label, Names] | None = None
    polynomial: Names | None = None
    thickness: Label | None = None
    quantities: dict[Label, Quantity] | None = None
    types: dict[Label, Label] | None = None
    mask: Label | None = None
    mesh: FileName | None = None
    keep_wild: bool = False
    covariates: Names | None = None

    def __post_init__(self) -> None:
        if self.kitd is not None:
            rules = [
                replace(one, kitd=self.kitd) if isinstance(one, CategoryLimits) else one for one in self.constraints
            ]
            object.__setattr__(self, "constraints", rules)

    def overridden(self, **values: Any) -> "Preset":
        """Return a copy with the given keys replaced. A value of None leaves the preset's own."""
        return replace(self, **{key: value for key, value in values.items() if value is not None})
