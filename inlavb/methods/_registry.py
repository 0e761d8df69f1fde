"""Methods by name."""

from typing import Any

from inlavb import methods
from inlavb._errors import InlavbError, suggestion
from inlavb.methods._base import Method

_METHODS = {getattr(methods, name).name: getattr(methods, name) for name in methods.__all__}


def find_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise InlavbError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    return _METHODS[method.lower()]()
