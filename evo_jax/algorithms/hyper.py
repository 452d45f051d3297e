"""The settings that a user's algorithm is given."""

import functools
from typing import TYPE_CHECKING, Any

from evo_jax.algorithms.registry import ALGORITHMS
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.declarations import as_dataclass, first_declared
from evo_jax.settings.parts import SoftSettings
from evo_jax.settings.values import Real, setting

# Every built-in setting. Where two algorithms declare one name, the earlier one's is here.
HYPERPARAMETERS = {
    name: field
    for settings in reversed(ALGORITHMS.values())
    for name, field in first_declared(settings).items()
}


class Hyper(CommonSettings):
    """The settings of a user's algorithm, as attributes of a frozen dataclass.

    It has a field for every built-in setting, so it can be passed to any of the public parts.
    """

    updates_per_epoch = SoftSettings.updates_per_epoch

    if TYPE_CHECKING:
        # A user's own settings are added when the algorithm is loaded.
        def __init__(self, **values: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...


as_dataclass(Hyper, HYPERPARAMETERS)


@functools.cache
def hyper_with(own: tuple[tuple[str, bool], ...], varied: type | None = None) -> type[Hyper]:
    """`Hyper` with a user's `own` settings too, each given by its name and whether it is traced.

    A variant of one of our algorithms also gets the methods of the settings class that it `varied`.
    """
    fields = {name: setting(None, Real() if traced else str, "") for name, traced in own}
    bases = (varied, Hyper) if varied else (Hyper,)
    return as_dataclass(type("Hyper", bases, {}), fields) if own else Hyper
