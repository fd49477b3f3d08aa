"""A small language for loops in vector instructions, which LLVM then fits to the processor.

Numba has no vector type, and does not vectorise loads by index. So a kernel here is a Python function that runs once,
at compilation: arithmetic on a `Number` emits an instruction, `loop` emits a loop and `when` a branch, while Python's
own `for` and `if` unroll and choose.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pyro_sealion._support.native import native

LANES = 8  # two AVX2 registers, or one cache line

_FLOAT, _INTEGER = ir.DoubleType(), ir.IntType(64)
_emitting: Any = SimpleNamespace(builder=None, context=None)  # Numba compiles one function at a time


def _arithmetic(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[..., "Number"]:
    def method(self: "Number", other: Any) -> "Number":
        operands = _alike(other, self) if reflected else _alike(self, other)
        return Number(getattr(_emitting.builder, on_floats if self.is_float else on_integers)(*operands))

    return method


def _comparison(sign: str) -> Callable[..., Any]:
    def method(self: "Number", other: Any) -> "Number":
        builder = _emitting.builder
        on_floats = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        return Number((on_floats if self.is_float else builder.icmp_signed)(sign, *_alike(self, other)))

    return method


class Number:
    """A float, an integer or a truth value, or a vector of them. A scalar beside a vector is repeated."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.width: int = getattr(value.type, "count", 1)
        self.element = getattr(value.type, "element", value.type)
        self.is_float: bool = self.element == _FLOAT

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> "Number":
        return Number(_emitting.builder.fneg(self.value))

    def __abs__(self) -> "Number":
        return builtin("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("this number is not known until the kernel runs; use `when` or `where`")

    def __iter__(self) -> Iterator["Number"]:
        if self.width == 1:
            return iter([self])
        return (Number(_emitting.builder.extract_element(self.value, _INTEGER(lane))) for lane in range(self.width))

    def recast(self) -> "Number":
        """The same bits, as integers if these are floats and as floats if not."""
        return Number(_emitting.builder.bitcast(self.value, _type(_INTEGER if self.is_float else _FLOAT, self.width)))

    def halves(self) -> tuple["Number", "Number"]:
        lanes = list(self)
        return vector(lanes[: self.width // 2]), vector(lanes[self.width // 2 :])

    def any(self) -> "Number":
        """Whether any lane is true."""
        return self if self.width == 1 else Number(_emitting.builder.bitcast(self.value, ir.IntType(self.width))) != 0


def _type(element: Any, width: int) -> Any:
    return element if width == 1 else ir.VectorType(element, width)


def _alike(*operands: Any, width: int = 1, element: Any = _FLOAT) -> list[Any]:
    """Numbers and Python's constants as LLVM values of one type."""
    numbers = [each for each in operands if isinstance(each, Number)]
    width, element = max([width, *(each.width for each in numbers)]), numbers[0].element if numbers else element
    kind, builder = _type(element, width), _emitting.builder

    def widened(operand: Any) -> Any:
        if not isinstance(operand, Number):
            constant = element(float(operand) if element == _FLOAT else int(operand))
            return constant if width == 1 else kind([constant] * width)
        if operand.width == width:
            return operand.value
        first = builder.insert_element(kind(ir.Undefined), operand.value, _INTEGER(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))

    return [widened(operand) for operand in operands]


def vector(lanes: Sequence[Number]) -> Number:
    """Scalars side by side."""
    if len(lanes) == 1:
        return lanes[0]
    whole = _type(lanes[0].element, len(lanes))(ir.Undefined)
    for place, lane in enumerate(lanes):
        whole = _emitting.builder.insert_element(whole, lane.value, _INTEGER(place))
    return Number(whole)


def where(condition: Number, a: Any, b: Any) -> Number:
    return Number(_emitting.builder.select(condition.value, *_alike(a, b, width=condition.width)))


def builtin(name: str, *operands: Any) -> Number:
    """One of LLVM's own functions of floats."""
    values = _alike(*operands)
    kind = values[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(_emitting.builder.module, signature, f"llvm.{name}.{suffix}")
    return Number(_emitting.builder.call(function, values))


def fma(a: Any, b: Any, c: Any) -> Number:
    """a × b + c, in one instruction where the processor has it."""
    return builtin("fmuladd", a, b, c)


def by_lane(function: Callable[..., float], *operands: Any) -> Number:
    """A function of Python's `math`, called for each lane in turn."""
    emit = _emitting.context.get_function(function, numba.float64(*[numba.float64] * len(operands)))
    lanes = zip(*map(Number, _alike(*operands)), strict=True)
    return vector([Number(emit(_emitting.builder, [each.value for each in lane])) for lane in lanes])


class Local:
    """Floats that a loop may change: read and assign `now`."""

    def __init__(self, start: Any, width: int) -> None:
        self._width, self._slot = width, cgutils.alloca_once(_emitting.builder, _type(_FLOAT, width))
        self.now = start

    @property
    def now(self) -> Number:
        return Number(_emitting.builder.load(self._slot))

    @now.setter
    def now(self, value: Any) -> None:
        _emitting.builder.store(*_alike(value, width=self._width), self._slot)


class FlatArray:
    """A contiguous array as a flat run of items, each of `width` numbers. No index is checked."""

    def __init__(self, pointer: Any, element: Any, shape: Sequence[Number], width: int = 1) -> None:
        self._pointer, self._element, self.shape, self.width = pointer, element, shape, width

    def by(self, width: int) -> "FlatArray":
        """The same memory in items of another width."""
        return FlatArray(self._pointer, self._element, self.shape, width)

    def after(self, index: Any) -> "FlatArray":
        """The memory from an item on."""
        offset = _alike(index * self.width, element=_INTEGER)
        return FlatArray(_emitting.builder.gep(self._pointer, offset), self._element, self.shape, self.width)

    def _address(self, index: Any) -> Any:
        return _emitting.builder.bitcast(self.after(index)._pointer, _type(self._element, self.width).as_pointer())

    def __getitem__(self, index: Any) -> Number:
        item = _emitting.builder.load(self._address(index), align=4)
        return Number(_emitting.builder.zext(item, _INTEGER) if self._element == ir.IntType(32) else item)

    def __setitem__(self, index: Any, value: Any) -> None:
        _emitting.builder.store(*_alike(value, width=self.width), self._address(index), align=4)


def loop(start: Any, stop: Any, step: int = 1) -> Iterator[Number]:
    """`range` for the kernel. The body of the `for` runs once, to be emitted."""
    builder = _emitting.builder
    first, last = _alike(start, stop, element=_INTEGER)
    before, test, body, after = builder.block, *(builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = Number(builder.phi(_INTEGER))
    index.value.add_incoming(first, before)
    builder.cbranch((index < Number(last) if step > 0 else index > Number(last)).value, body, after)
    builder.position_at_end(body)
    yield index
    index.value.add_incoming((index + step).value, builder.block)
    # Left to itself, LLVM would unroll and vectorise these loops again, and take several times as long to compile.
    module = builder.module
    hints = [
        module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")]),
        module.add_metadata([ir.MetaDataString(module, "llvm.loop.isvectorized"), ir.IntType(32)(1)]),
    ]
    properties = ir.MDValue(module, [], name=str(len(module.metadata)))
    properties.operands = (properties, *hints)
    builder.branch(test).set_metadata("llvm.loop", properties)
    builder.position_at_end(after)


@contextmanager
def when(condition: Number) -> Iterator[None]:
    """`if` for the kernel."""
    with _emitting.builder.if_then(condition.value):
        yield


def cases(selector: Number, choices: Sequence[int], otherwise: bool = False) -> Iterator[Any]:
    """A jump on `selector`: the body of the `for` is emitted for each choice, and for None if `otherwise`."""
    builder = _emitting.builder
    after = builder.append_basic_block()
    rest = builder.append_basic_block() if otherwise else after
    jump = builder.switch(selector.value, rest)
    for choice in [*choices, *[None] * otherwise]:
        block = rest if choice is None else builder.append_basic_block()
        if choice is not None:
            jump.add_case(_INTEGER(choice), block)
        builder.position_at_end(block)
        yield choice
        builder.branch(after)
    builder.position_at_end(after)


def inline(kernel: Callable[..., None]) -> Any:
    """A kernel as a function that `entry` functions can call, with its arguments, all arrays, in a tuple."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _emitting.context, _emitting.builder = context, builder
        memories = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            shape = [Number(length) for length in cgutils.unpack_tuple(builder, array.shape)]
            memories.append(FlatArray(array.data, context.get_data_type(kind.dtype), shape))
        kernel(*memories)
        return context.get_dummy_value()

    def typed(context: Any, arrays: Any) -> Any:
        return (numba.none(arrays), emit) if all(array.layout == "C" for array in arrays) else None

    return intrinsic(typed)


def entry(function: Callable[..., None]) -> Any:
    """`native`, for a function that calls a kernel. Its cached code is dropped if any file of this folder changes."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{zlib.crc32(sources):x}"
    return native(function)
