"""numba's type inference, without its repeated work.

numba applies all of a function's constraints until no type changes, and each time searches every template of each
operator. Here a call is resolved once for its argument types, and is typed again only when those have changed.
"""

from functools import cache
from types import BuiltinFunctionType
from typing import Any

from numba.core import errors, typeinfer, types
from numba.core.dispatcher import Dispatcher


def infer_types(state: Any) -> None:
    """Give the compiler's state the types of a function's variables, of its calls and of its result."""
    function = state.func_ir
    warnings = errors.WarningsFixer(errors.NumbaWarning)
    inferer = _Inferer(state.typingctx, function, warnings)
    inferer.constraints = _Constraints()
    with state.typingctx.callstack.register(state.targetctx.target, inferer, function.func_id, state.args):
        for index, (name, kind) in enumerate(zip(function.arg_names, state.args, strict=True)):
            inferer.seed_argument(name, index, kind)
        if state.return_type is not None:
            inferer.seed_return(state.return_type)
        inferer.build_constraint()
        inferer.propagate()
        state.typemap, state.return_type, state.calltypes = inferer.unify()


def widened(kind: Any) -> Any:
    """Arithmetic takes an int32 as an int64. So do calls, or a function would be compiled for each."""
    return types.int64 if kind == types.int32 else kind


@cache
def function_type(context: Any, function: Any) -> Any:
    return context.resolve_value_type(function)


@cache
def call_signature(context: Any, callee: Any, arguments: tuple[Any, ...], keywords: tuple[Any, ...] = ()) -> Any:
    return context.resolve_function_type(callee, arguments, dict(keywords))


class _Inferer(typeinfer.TypeInferer):
    def resolve_call(self, callee: Any, arguments: Any, keywords: Any) -> Any:
        if isinstance(callee, types.Dispatcher):
            arguments = map(widened, arguments)
        return call_signature(self.context, callee, tuple(arguments), tuple(keywords.items()))

    def typeof_global(self, statement: Any, target: Any, variable: Any) -> None:
        """numba would first try to make a literal of a function, and write an error message that it never shows."""
        if isinstance(variable.value, Dispatcher | BuiltinFunctionType) or variable.value is range:
            self.lock_type(target.name, function_type(self.context, variable.value), statement.loc)
        else:
            super().typeof_global(statement, target, variable)

    def resolve_value_type(self, statement: Any, value: Any) -> Any:
        if statement is None:
            return function_type(self.context, value)
        return super().resolve_value_type(statement, value)


class _Constraints(typeinfer.ConstraintNetwork):
    def __init__(self) -> None:
        super().__init__()
        self._applied_to: dict[Any, list[Any]] = {}
        """The types of a constraint's inputs when it last succeeded."""

    def propagate(self, inferer: Any) -> list[Exception]:
        """Apply the constraints once, and return their errors. Those may go away when more types are known."""
        failures: list[Exception] = []
        for constraint in self.constraints:
            inputs = [inferer.typevars[name].type for name in _inputs_of(constraint)]
            if inputs and inputs == self._applied_to.get(constraint):
                continue
            try:
                constraint(inferer)
            except errors.TypingError as error:
                failures.append(errors.TypingError(str(error), loc=constraint.loc, highlighting=False))
            else:
                self._applied_to[constraint] = inputs
        return failures


def _inputs_of(constraint: Any) -> list[str]:
    """Return the variables whose types a constraint reads. A rarer kind gets none, and is always applied."""
    if isinstance(constraint, typeinfer.IntrinsicCallConstraint):
        return [argument.name for argument in constraint.args]
    if isinstance(constraint, typeinfer.CallConstraint) and not (constraint.kws or constraint.vararg):
        return [constraint.func, *(argument.name for argument in constraint.args)]
    if isinstance(constraint, typeinfer.GetAttrConstraint | typeinfer.StaticGetItemConstraint):
        return [constraint.value.name]
    if isinstance(constraint, typeinfer.Propagate):
        return [constraint.src]
    return []
