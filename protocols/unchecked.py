"""Building a message without validating it, for a sender whose values are right by construction.

Every receiver validates what it is sent, so to do it here as well only doubles the cost of a cycle.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel

M = TypeVar("M", bound=BaseModel)
_new = object.__new__
_set_fields, _set_given, _set_extra, _set_private = (
    vars(BaseModel)[name].__set__
    for name in ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
)


def unchecked(model: type[M]) -> Callable[[dict[str, Any]], M]:
    """A constructor, which takes fields of just the types that they have in the model.

    pydantic's `model_construct` does the same, but is slower than validating.
    """
    defaults = {name: field.default for name, field in model.model_fields.items()}
    names = set(defaults)

    def build(fields: dict[str, Any]) -> M:
        message = _new(model)
        _set_fields(message, defaults | fields)
        _set_given(message, names)
        _set_extra(message, None)
        _set_private(message, None)
        return message

    return build
