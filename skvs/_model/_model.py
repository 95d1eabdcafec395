"""All that a regressor keeps in order to answer."""

from dataclasses import dataclass, field

from .._lazy import Later
from ._fit import Fit
from ._support import Support


@dataclass(frozen=True)
class Model:
    fit: Later[Fit]
    support: Support
    # Gives the same mean while `fit` is still to be made. It is not saved.
    quick: Fit | None = field(default=None, metadata={"is_saved": False})
