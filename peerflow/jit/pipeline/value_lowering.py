"""From numba's typed code to LLVM's, in few instructions.

Each instruction is built in Python, printed, parsed and optimised, so their number decides how long compiling takes.
numba keeps variables, arrays and ranges in memory, and leaves LLVM to tidy up. Here they are plain values from the
start. Whatever is not a common operation is lowered by numba as usual.
"""

from collections import defaultdict
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, lowering, types
from numba.core import ir as numba_ir
from numba.np.numpy_support import as_dtype

from peerflow.jit.pipeline.type_inference import call_signature, function_type

_WORD = ir.IntType(64)
_PURE = (ir.InsertValue, ir.ExtractValue, ir.LoadInstr, ir.GEPInstr, ir.CastInstr)
_IMPLEMENTATIONS: dict[tuple[Any, Any], Any] = {}
_ATTRIBUTES: dict[tuple[Any, str], Any] = {}
"""What numba has found for a call with a signature, and for an attribute of a type. Its search is slow."""


class ValueLowering(lowering.Lower):
    """It takes a function in static single assignment (SSA) form, with its phi nodes."""

    def init(self) -> None:
        self._values: dict[str, Any] = {}
        self._phi_slots: dict[str, Any] = {}
        self._phi_inputs: dict[int, list[tuple[str, Any]]] = defaultdict(list)
        """For each block, the phi nodes that it feeds, and with which variable."""
        self._declared: dict[str, Any] = {}
        self._error_code: Any = None

    def setup_function(self, descriptor: Any) -> None:
        super().setup_function(descriptor)
        self.builder = _FoldingBuilder(self.entry_block)

    def lower_function_body(self) -> Any:
        labels = _reverse_postorder(self.func_ir.blocks, self.firstblk)
        for label in sorted(labels):
            self.blkmap[label] = self.function.append_basic_block(f"B{label}")
            self._allocate_phis(self.blocks[label])
        self.pre_lower()
        end_of_entry = self.builder.basic_block
        for label in labels:
            self.builder.position_at_end(self.blkmap[label])
            *statements, terminator = self.blocks[label].body
            for statement in statements:
                self._lower_statement(statement)
            self._feed_phis(label)
            self._lower_statement(terminator)
        _remove_unused(self.function)
        return end_of_entry

    def loadvar(self, name: str) -> Any:
        return self._values[name]

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        self._values[name] = value

    def _allocate_phis(self, block: Any) -> None:
        """Only these go through memory, since LLVM is better at splitting a structure there than in a phi node."""
        for statement in block.find_insts(numba_ir.Assign):
            if _is_phi(statement.value):
                name = statement.target.name
                self._phi_slots[name] = self.builder.alloca(self.context.get_value_type(self.typeof(name)))
                for label, source in zip(statement.value.incoming_blocks, statement.value.incoming_values, strict=True):
                    self._phi_inputs[label].append((name, source))

    def _feed_phis(self, label: int) -> None:
        for name, source in self._phi_inputs[label]:
            kind = self.typeof(name)
            is_undefined = source is numba_ir.UNDEFINED
            value = self.context.get_constant_null(kind) if is_undefined else self._cast_var(source, kind)
            self.builder.store(value, self._phi_slots[name])

    def _lower_statement(self, statement: Any) -> None:
        self.loc = statement.loc
        if not isinstance(statement, numba_ir.Assign):
            self.lower_inst(statement)
            return
        name = statement.target.name
        if _is_phi(statement.value):
            self._values[name] = self.builder.load(self._phi_slots[name])
        else:
            self._values[name] = self.lower_assign(self.typeof(name), statement)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if expression.op not in ("getattr", "getiter", "iternext", "pair_first", "pair_second", "static_getitem"):
            return super().lower_expr(kind, expression)
        value = self.loadvar(expression.value.name)
        source = self.typeof(expression.value.name)
        match expression.op:
            case "getattr" if not isinstance(source, types.Module) and not isinstance(kind, types.BoundFunction):
                return self._attribute(source, value, expression.attr, kind)
            case "getiter" if source == types.range_state64_type:
                return self._begin_range(value)
            case "iternext" if source == types.range_iter64_type:
                return self._next_in_range(value, kind)
            case "pair_first":
                return self.builder.extract_value(value, 0)
            case "pair_second":
                return self.builder.extract_value(value, 1)
            case "static_getitem" if isinstance(source, types.Array) and isinstance(expression.index, int):
                signature = self.fndesc.calltypes[expression]
                return self.lower_getitem(kind, expression, expression.value, expression.index_var, signature)
        return super().lower_expr(kind, expression)

    def _attribute(self, source: Any, value: Any, name: str, kind: Any) -> Any:
        if (source, name) not in _ATTRIBUTES:
            own_type = self.context.typing_context.resolve_getattr(source, name)
            _ATTRIBUTES[source, name] = self.context.get_getattr(source, name), own_type
        read, own_type = _ATTRIBUTES[source, name]
        return self.context.cast(self.builder, read(self.context, self.builder, source, value, name), own_type, kind)

    # Operators and calls

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        left = self._cast_var(expression.lhs, signature.args[0])
        right = self._cast_var(expression.rhs, signature.args[1])
        typing = self.context.typing_context
        callee = function_type(typing, operation)
        result = self._apply(callee, call_signature(typing, callee, signature.args), [left, right])
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def _lower_call_normal(self, callee: Any, expression: Any, signature: Any) -> Any:
        if signature.recvr:
            return super()._lower_call_normal(callee, expression, signature)
        arguments = self.fold_call_args(callee, signature, expression.args, expression.vararg, expression.kws)
        if isinstance(callee, types.Dispatcher) and not isinstance(signature.return_type, types.Optional):
            return self._call(callee.dispatcher.overloads[signature.args], arguments)
        function = getattr(callee, "typing_key", None)
        if function is len and isinstance(signature.args[0], types.Array):
            return array_field(self.context, self.builder, signature.args[0], arguments[0], "shape", 0)
        if function is range and signature.return_type == types.range_state64_type:
            return self._range(*arguments)
        return self._apply(callee, signature, arguments)

    def _apply(self, callee: Any, signature: Any, arguments: list[Any]) -> Any:
        if (callee, signature) not in _IMPLEMENTATIONS:
            _IMPLEMENTATIONS[callee, signature] = self.context.get_function(callee, signature)._imp
        implementation = _IMPLEMENTATIONS[callee, signature]
        self.context.add_linking_libs(getattr(implementation, "libs", ()))
        return implementation(self.context, self.builder, signature, arguments, loc=self.loc)

    def _call(self, compiled: Any, arguments: Any) -> Any:
        """The callee writes any exception straight to where this function's caller looks for it."""
        builder = self.builder
        descriptor = compiled.fndesc
        if descriptor.mangled_name not in self._declared:
            self._declared[descriptor.mangled_name] = self.context.declare_function(self.module, descriptor)
            self.library.add_linking_library(compiled.library)
        callee = self._declared[descriptor.mangled_name]
        result = self._allocate(callee.args[0].type.pointee)
        exception = self.function.args[1]
        words = self.context.get_arg_packer(descriptor.argtypes).as_arguments(builder, arguments)
        self._return_if_failed(builder.call(callee, [result, exception, *words]))
        return self.context.get_returned_value(builder, descriptor.restype, builder.load(result))

    def _return_if_failed(self, code: Any) -> None:
        builder = self.builder
        if self._error_code is None:
            with builder.goto_block(builder.append_basic_block("failed")):
                self._error_code = builder.phi(code.type)
                builder.ret(self._error_code)
        self._error_code.add_incoming(code, builder.block)
        succeeded = builder.append_basic_block()
        has_failed = builder.icmp_signed("!=", code, code.type(0))
        builder.cbranch(has_failed, self._error_code.parent, succeeded).set_weights([1, 99])
        builder.position_at_end(succeeded)

    def _allocate(self, llvm_type: Any) -> Any:
        with self.builder.goto_entry_block():
            return self.builder.alloca(llvm_type)

    # Ranges

    def _range(self, *bounds: Any) -> Any:
        start, stop, step = (_WORD(0), *bounds, _WORD(1)) if len(bounds) == 1 else (*bounds, _WORD(1))[:3]
        return cgutils.make_anonymous_struct(self.builder, [start, stop, step])

    def _begin_range(self, bounds: Any) -> Any:
        """numba's iterator has a fourth field, for the number of values that are left. It is not needed here."""
        start, stop, step = cgutils.unpack_tuple(self.builder, bounds, 3)
        counter = self._allocate(_WORD)
        self.builder.store(start, counter)
        return cgutils.make_anonymous_struct(self.builder, [counter, stop, step, counter.type(None)])

    def _next_in_range(self, iterator: Any, kind: Any) -> Any:
        builder = self.builder
        counter, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        value = builder.load(counter)
        builder.store(builder.add(value, step, flags=["nsw"]), counter)
        is_valid = builder.icmp_signed("<", value, stop)
        if not (isinstance(step, ir.Constant) and step.constant > 0):
            rises = builder.icmp_signed(">", step, _WORD(0))
            is_valid = builder.select(rises, is_valid, builder.icmp_signed(">", value, stop))
        return cgutils.make_anonymous_struct(builder, [value, is_valid], self.context.get_value_type(kind))

    # Arrays

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        array_type = self.typeof(array.name)
        axes = self._axes_indexed(array_type, signature.args[1])
        if not axes:
            return super().lower_getitem(kind, expression, array, index, signature)
        address = self._address(array, index, signature.args[1])
        if axes == array_type.ndim:
            item = self.context.unpack_value(self.builder, array_type.dtype, address, _alignment(array_type))
        else:
            item = self._subarray(array, address, signature.return_type)
        return self.context.cast(self.builder, item, signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        array_type = self.typeof(array.name)
        axes = self._axes_indexed(array_type, signature.args[1])
        if not axes or axes < array_type.ndim:
            super().lower_setitem(array, index, value, signature)
            return
        address = self._address(array, index, signature.args[1])
        given = self._cast_var(value, signature.args[2])
        element = self.context.cast(self.builder, given, signature.args[2], array_type.dtype)
        self.context.pack_value(self.builder, array_type.dtype, element, address, _alignment(array_type))

    def _axes_indexed(self, array_type: Any, index_type: Any) -> int:
        """Return how many integers index a contiguous array. For anything else, or to check bounds, return 0."""
        if not isinstance(array_type, types.Array) or array_type.layout != "C" or self.context.enable_boundscheck:
            return 0
        kinds = _per_axis(index_type)
        return len(kinds) if all(isinstance(kind, types.Integer) for kind in kinds) else 0

    def _address(self, array: Any, index: Any, index_type: Any) -> Any:
        """Return that of the first element that an index selects."""
        builder = self.builder
        indices = self._cast_var(index, index_type)
        indices = cgutils.unpack_tuple(builder, indices) if isinstance(index_type, types.BaseTuple) else [indices]
        offset = None
        for axis, (position, kind) in enumerate(zip(indices, _per_axis(index_type), strict=True)):
            length = self._field(array, "shape", axis)
            position = self.context.cast(builder, position, kind, types.int64 if kind.signed else types.uint64)
            if kind.signed:
                position = _wrapped(builder, position, length)
            offset = position if offset is None else builder.add(builder.mul(offset, length), position)
        for axis in range(len(indices), self.typeof(array.name).ndim):
            offset = builder.mul(offset, self._field(array, "shape", axis))
        return builder.gep(self._field(array, "data"), [offset])

    def _subarray(self, array: Any, address: Any, kind: Any) -> Any:
        """Return a view of an array's last axes."""
        axes = range(self.typeof(array.name).ndim)[-kind.ndim :]
        shape = [self._field(array, "shape", axis) for axis in axes]
        strides = [self._field(array, "strides", axis) for axis in axes]
        return new_array(self.context, self.builder, kind, address, shape, strides)

    def _field(self, array: Any, name: str, *axis: int) -> Any:
        return array_field(self.context, self.builder, self.typeof(array.name), self.loadvar(array.name), name, *axis)


def array_field(context: Any, builder: Any, kind: Any, array: Any, name: str, *axis: int) -> Any:
    """Return an array's "data", or its "shape" or "strides" along an axis."""
    return builder.extract_value(array, [context.data_model_manager[kind].get_field_position(name), *axis])


def new_array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    """Return a view of some memory. numba's own way goes through the stack, and is many times slower to compile."""
    model = context.data_model_manager[kind]
    position_of = model.get_field_position
    array = ir.Constant(model.get_value_type(), None)
    array = builder.insert_value(array, _WORD(as_dtype(kind.dtype).itemsize), position_of("itemsize"))
    array = builder.insert_value(array, reduce(builder.mul, shape), position_of("nitems"))
    array = builder.insert_value(array, data, position_of("data"))
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        array = builder.insert_value(array, length, [position_of("shape"), axis])
        array = builder.insert_value(array, stride, [position_of("strides"), axis])
    return array


class _FoldingBuilder(ir.IRBuilder):
    def extract_value(self, aggregate: Any, path: Any, name: str = "") -> Any:
        """If the field was inserted in this function, return what was inserted."""
        path = list(path) if isinstance(path, list | tuple) else [path]
        while isinstance(aggregate, ir.InsertValue | ir.ExtractValue):
            known = list(aggregate.indices)
            if isinstance(aggregate, ir.ExtractValue):
                aggregate, path = aggregate.aggregate, known + path
            elif known == path:
                return aggregate.value
            elif known == path[: len(known)]:
                aggregate, path = aggregate.value, path[len(known) :]
            elif known[: len(path)] == path:
                break
            else:
                aggregate = aggregate.aggregate
        return super().extract_value(aggregate, path, name)


def _is_phi(value: Any) -> bool:
    return isinstance(value, numba_ir.Expr) and value.op == "phi"


def _per_axis(index_type: Any) -> tuple[Any, ...]:
    return tuple(index_type) if isinstance(index_type, types.BaseTuple) else (index_type,)


def _alignment(array_type: Any) -> int | None:
    return None if array_type.aligned else 1


def _wrapped(builder: Any, position: Any, length: Any) -> Any:
    """A negative index counts from the end."""
    if isinstance(position, ir.Constant) and position.constant >= 0:
        return position
    is_negative = builder.icmp_signed("<", position, _WORD(0))
    return builder.select(is_negative, builder.add(position, length), position)


def _reverse_postorder(blocks: dict[int, Any], entry: int) -> list[int]:
    """In this order, a variable is assigned before any block that uses it."""
    seen = set()
    finished = []

    def visit(label: int) -> None:
        seen.add(label)
        for target in blocks[label].terminator.get_targets():
            if target not in seen:
                visit(target)
        finished.append(label)

    visit(entry)
    return finished[::-1]


def _remove_unused(function: Any) -> None:
    """Drop the loads and the fields that nothing uses, which is quicker than to print and parse them."""
    waiting = [each for block in function.blocks for each in block.instructions if not isinstance(each, _PURE)]
    used = set(map(id, waiting))
    while waiting:
        instruction = waiting.pop()
        is_phi = isinstance(instruction, ir.PhiInstr)
        for operand in [value for value, _ in instruction.incomings] if is_phi else instruction.operands:
            if isinstance(operand, _PURE) and id(operand) not in used:
                used.add(id(operand))
                waiting.append(operand)
    for block in function.blocks:
        block.instructions[:] = [each for each in block.instructions if id(each) in used]
