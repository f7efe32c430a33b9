"""The inner loop of tanh FastICA and of Lattice ICA's refinement, as one pass of vector code.

An iteration needs g(W Z) Zᵀ and the sums of g'(W Z). numpy makes four trips through memory for
them. Here the samples are cut into tiles that fit the first-level cache, and both products and
g are done while a tile is there. llvmlite compiles the loop for this processor in a few
hundredths of a second, so there is no compiler to install and no cache to write.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from fmrilica.algorithms.arrays import ACTIVE_Z, Array

TILE = 256
# 3 x 4 running sums and 4 operands fill the 16 vector registers of AVX2.
ROWS, COLUMNS = 3, 4
# tanh(x) = x P(x²) / Q(x²) up to the clamp: a minimax fit that is never off by more than 3e-4.
NUMERATOR = (1.0, 107.2478, 951.9466)
DENOMINATOR = (15.4646, 424.5069, 951.9466)
CLAMP = 4.1484

_INDEX = ir.IntType(64)
_FLOAT = ir.FloatType()
_compiling = threading.Lock()

Values = Sequence[ir.Value]


class _Emitter:
    """Loops, loads and arithmetic on vectors of ``lanes`` floats, in LLVM's notation."""

    def __init__(self, function: ir.Function, lanes: int) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.lanes = lanes
        self.vector = ir.VectorType(_FLOAT, lanes)
        signature = ir.FunctionType(self.vector, [self.vector] * 3)
        self._fma = ir.Function(function.module, signature, f"llvm.fmuladd.v{lanes}f32")

    def repeat(
        self, stop: Any, step: int, body: Callable[..., Values | None], carried: Values = ()
    ) -> Values:
        """``for i in range(0, stop, step): carried = body(i, *carried)``, at least once."""
        build = self.builder
        before, inside = build.block, build.append_basic_block()
        build.branch(inside)
        build.position_at_end(inside)
        first = [_INDEX(0), *carried]
        current = [build.phi(value.type) for value in first]
        results = body(*current) or []
        following = [build.add(current[0], _INDEX(step)), *results]
        for phi, start, after in zip(current, first, following, strict=True):
            phi.add_incoming(start, before)
            phi.add_incoming(after, build.block)
        done = build.append_basic_block()
        limit = _INDEX(stop) if isinstance(stop, int) else stop
        build.cbranch(build.icmp_signed("<", following[0], limit), inside, done)
        build.position_at_end(done)
        return results

    def at(self, pointer: ir.Value, *factors: Any) -> ir.Value:
        """The address of ``pointer[product of factors]``."""
        offset = _INDEX(1)
        for factor in factors:
            offset = self.builder.mul(offset, _INDEX(factor) if isinstance(factor, int) else factor)
        return self.builder.gep(pointer, [offset], source_etype=_FLOAT)

    def load(self, pointer: ir.Value) -> ir.Value:
        return self.builder.load(pointer, align=4, typ=self.vector)

    def store(self, value: ir.Value, pointer: ir.Value) -> None:
        self.builder.store(value, pointer, align=4)

    def broadcast(self, pointer: ir.Value) -> ir.Value:
        empty = self.vector(ir.Undefined)
        first = self.builder.insert_element(
            empty, self.builder.load(pointer, typ=_FLOAT), _INDEX(0)
        )
        everywhere = ir.VectorType(ir.IntType(32), self.lanes)(None)
        return self.builder.shuffle_vector(first, empty, everywhere)

    def constant(self, value: float) -> ir.Value:
        return self.vector([value] * self.lanes)

    def fma(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        return self.builder.call(self._fma, [a, b, c])

    def add_outer(self, rows: Values, columns: Values, sums: Values) -> Values:
        """Add the outer product to ``sums``, which are held column by column."""
        pairs = [(row, column) for column in columns for row in rows]
        return [self.fma(*pair, total) for pair, total in zip(pairs, sums, strict=True)]

    def tanh(self, x: ir.Value) -> ir.Value:
        build = self.builder
        for comparison, limit in (("<", self.constant(CLAMP)), (">", self.constant(-CLAMP))):
            x = build.select(build.fcmp_ordered(comparison, x, limit), x, limit)
        square = build.fmul(x, x)
        above, below = (self._polynomial(square, terms) for terms in (NUMERATOR, DENOMINATOR))
        return build.fdiv(build.fmul(x, above), below)

    def _polynomial(self, x: ir.Value, terms: Sequence[float]) -> ir.Value:
        total = self.constant(terms[0])
        for term in terms[1:]:
            total = self.fma(total, x, self.constant(term))
        return total


def _emit_sources(emit: _Emitter, tile: Any, n_dims: int, weights: Any, scratch: Any) -> None:
    """scratch = ROWS rows of weights @ tile."""

    def strip(sample: ir.Value) -> None:
        def add_dimension(dim: ir.Value, *sums: ir.Value) -> Values:
            start = emit.at(emit.at(tile, sample), dim, TILE)
            rows = [emit.at(emit.at(weights, row, n_dims), dim) for row in range(ROWS)]
            columns = [emit.load(emit.at(start, c * emit.lanes)) for c in range(COLUMNS)]
            return emit.add_outer([emit.broadcast(row) for row in rows], columns, sums)

        sums = emit.repeat(n_dims, 1, add_dimension, [emit.constant(0)] * (ROWS * COLUMNS))
        for index, total in enumerate(sums):
            column, row = divmod(index, ROWS)
            emit.store(total, emit.at(emit.at(scratch, sample), row * TILE + column * emit.lanes))

    emit.repeat(TILE, COLUMNS * emit.lanes, strip)


def _tanh(emit: _Emitter, x: ir.Value, total: ir.Value) -> Values:
    """g(x), and ``total`` with 1 - g'(x) added."""
    value = emit.tanh(x)
    return value, emit.fma(value, value, total)


def _excess(emit: _Emitter, x: ir.Value, total: ir.Value) -> Values:
    """The same for g(x) = max(x - ACTIVE_Z, 0)."""
    build, zero = emit.builder, emit.constant(0)
    over = build.fsub(x, emit.constant(ACTIVE_Z))
    active = build.fcmp_ordered(">", over, zero)
    flat = build.select(active, zero, emit.constant(1))
    return build.select(active, over, zero), build.fadd(total, flat)


_FUNCTIONS = {"tanh": _tanh, "excess": _excess}


def _emit_function(emit: _Emitter, g: str, scratch: Any, deficits: Any) -> None:
    """scratch = g(scratch), and what its slopes lack of 1 is added to ``deficits``."""

    def step(sample: ir.Value, *sums: ir.Value) -> Values:
        totals = []
        for row, total in enumerate(sums):
            place = emit.at(emit.at(scratch, sample), row * TILE)
            value, total = _FUNCTIONS[g](emit, emit.load(place), total)
            emit.store(value, place)
            totals.append(total)
        return totals

    _accumulate(emit, [emit.at(deficits, row * emit.lanes) for row in range(ROWS)], step)


def _emit_products(emit: _Emitter, tile: Any, n_dims: int, scratch: Any, products: Any) -> None:
    """products += scratch @ tileᵀ, with each lane summed on its own."""

    def block(dim: ir.Value, width: int = COLUMNS) -> None:
        def step(sample: ir.Value, *sums: ir.Value) -> Values:
            start = emit.at(emit.at(tile, dim, TILE), sample)
            rows = [emit.load(emit.at(emit.at(scratch, sample), r * TILE)) for r in range(ROWS)]
            columns = [emit.load(emit.at(start, c * TILE)) for c in range(width)]
            return emit.add_outer(rows, columns, sums)

        corner = emit.at(products, dim, ROWS * emit.lanes)
        _accumulate(emit, [emit.at(corner, i * emit.lanes) for i in range(ROWS * width)], step)

    n_left = n_dims % COLUMNS
    if n_dims >= COLUMNS:
        emit.repeat(n_dims - n_left, COLUMNS, block)
    if n_left:
        block(_INDEX(n_dims - n_left), n_left)


def _accumulate(emit: _Emitter, places: Values, step: Callable[..., Values]) -> None:
    """Keep the sums at ``places`` in registers while ``step`` goes through a tile."""
    sums = emit.repeat(TILE, emit.lanes, step, [emit.load(place) for place in places])
    for total, place in zip(sums, places, strict=True):
        emit.store(total, place)


def _emit_module(lanes: int, n_dims: int, g: str) -> ir.Module:
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [ir.PointerType()] * 5 + [_INDEX] * 2)
    function = ir.Function(module, signature, "moments")
    tiles, weights, scratch, products, deficits, n_tiles, n_rows = function.args
    emit = _Emitter(function, lanes)

    def one_tile(index: ir.Value) -> None:
        tile = emit.at(tiles, index, n_dims, TILE)

        def some_rows(row: ir.Value) -> None:
            _emit_sources(emit, tile, n_dims, emit.at(weights, row, n_dims), scratch)
            _emit_function(emit, g, scratch, emit.at(deficits, row, lanes))
            _emit_products(emit, tile, n_dims, scratch, emit.at(products, row, n_dims, lanes))

        emit.repeat(n_rows, ROWS, some_rows)

    emit.repeat(n_tiles, 1, one_tile)
    emit.builder.ret_void()
    return module


@cache
def _compile(n_dims: int, g: str) -> tuple[Any, int]:
    """The machine code, as a function that releases the GIL, and its floats to a vector."""
    llvm.check_jit_execution()  # LLVM itself would crash where memory may not be executed
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    lanes = 16 if features.get("avx512f") else 8 if features.get("avx") else 4
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features.flatten(), opt=3, jit=True
    )
    module = llvm.parse_assembly(str(_emit_module(lanes, n_dims, g)))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 2)
    function: Any = prototype(engine.get_function_address("moments"))
    function.engine = engine  # the code lives as long as its engine
    return function, lanes


def _aligned(*shape: int) -> Array:
    """Empty float32 that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


class FusedMoments:
    """E[g(Wz) zᵀ] and E[g'(Wz)] for g "tanh" or "excess", over fixed z of shape (dims, samples).

    W may have up to ``max_rows`` rows. The last tile is padded with zeros, where g is 0.
    """

    def __init__(self, samples: Array, max_rows: int, g: str = "tanh") -> None:
        n_dims, n_samples = samples.shape
        if min(n_dims, n_samples) < 1:  # every loop of the machine code runs at least once
            raise ValueError(f"samples of shape {samples.shape} have no moments")
        with _compiling:
            self._function, lanes = _compile(n_dims, g)
        n_full, n_left = divmod(n_samples, TILE)
        tiles = _aligned(n_full + bool(n_left), n_dims, TILE)
        whole, rest = np.split(samples, [n_full * TILE], axis=1)
        tiles[:n_full] = whole.reshape(n_dims, n_full, TILE).swapaxes(0, 1)
        tiles[n_full:, :, :n_left], tiles[n_full:, :, n_left:] = rest, 0
        n_blocks = -(-max_rows // ROWS)
        self._padding = (g == "excess") * (len(tiles) * TILE - n_samples) / n_samples  # flat at 0
        self._weights = np.zeros((n_blocks * ROWS, n_dims), np.float32)
        self._products = _aligned(n_blocks, n_dims, ROWS, lanes)
        self._deficits = _aligned(n_blocks * ROWS, lanes)
        self._average = np.full(lanes, 1 / n_samples, np.float32)
        self._buffers = (tiles, self._weights, _aligned(ROWS, TILE), self._products, self._deficits)
        self._arguments = (*(buffer.ctypes.data for buffer in self._buffers), len(tiles))

    def __call__(self, unmixing: Array) -> tuple[Array, Array]:
        n_rows = len(unmixing)
        if unmixing.shape != self._weights[:n_rows].shape:
            raise ValueError(f"{unmixing.shape} does not fit a kernel for {self._weights.shape}")
        if not n_rows:
            return np.empty(unmixing.shape), np.empty(0)
        self._weights[:n_rows] = unmixing
        self._products.fill(0)
        self._deficits.fill(0)
        self._function(*self._arguments, n_rows)
        products = self._products.reshape(-1, len(self._average)) @ self._average
        products = products.reshape(len(self._products), -1, ROWS).swapaxes(1, 2)
        slopes = 1 + self._padding - self._deficits[:n_rows] @ self._average
        return products.reshape(self._weights.shape)[:n_rows], slopes
