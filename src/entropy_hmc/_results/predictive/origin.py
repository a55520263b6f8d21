"""What a fit remembers of where its draws came from."""

from typing import Any, NamedTuple


class Origin(NamedTuple):
    """All but `model` can be stored."""

    model: Any = None  # As the user passed it to `sample`.
    omitted: tuple[str, ...] = ()  # The variables that `var_names` left out.
    # The model's own shape for each observed part that its data repeat. While there is a model, it is asked instead.
    repeated: dict[str, tuple[int, ...]] | None = None
