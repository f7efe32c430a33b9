"""The inner loop of tanh FastICA and of Lattice ICA's refinement, as one pass of vector code.

An iteration needs g(W Z) Zᵀ and the sums of g'(W Z). numpy makes four trips through memory for
them. Here the samples are cut into tiles that fit the cache, and both products and g are done
while a tile is there.
"""

from itertools import product

import numpy as np

from fmrilica.algorithms.arrays import ACTIVE_Z, Array
from fmrilica.algorithms.ica import machine
from fmrilica.algorithms.ica.machine import Emitter, Floats, Value, aligned

TILE = 256

# tanh(x) = x P(x²) / Q(x²) up to the clamp: a minimax fit that is never off by more than 3e-4.
NUMERATOR = (1.0, 107.2478, 951.9466)
DENOMINATOR = (15.4646, 424.5069, 951.9466)
CLAMP = 4.1484


class FusedMoments:
    """E[g(Wz) zᵀ] and E[g'(Wz)] for g "tanh" or "excess", over fixed z of shape (dims, samples).

    W may have up to ``max_rows`` rows. The last tile is padded with zeros, where g is 0.
    """

    def __init__(self, samples: Array, max_rows: int, g: str = "tanh") -> None:
        n_dims, n_samples = samples.shape
        if min(n_dims, n_samples) < 1:  # every loop of the machine code runs at least once
            raise ValueError(f"samples of shape {samples.shape} have no moments")
        self._function = machine.compiled(_emit_moments, 5, 2, n_dims, g)
        tiles, (block, _) = _tiled(samples), machine.block_shape()
        n_rows = machine.rounded_up(max_rows, block)
        self._weights, self._totals = (np.zeros((n_rows, n_dims + own), "f4") for own in (0, 1))
        sums, scratch = aligned(n_rows, n_dims + 1, machine.lanes()), aligned(block, TILE)
        self._buffers = (tiles, self._weights, scratch, sums, self._totals)
        self._arguments = (*(buffer.ctypes.data for buffer in self._buffers), len(tiles))
        self._n_samples = n_samples
        self._n_flat = (g == "excess") * (len(tiles) * TILE - n_samples)  # it is flat at 0

    def __call__(self, unmixing: Array) -> tuple[Array, Array]:
        n_rows = len(unmixing)
        if unmixing.shape != self._weights[:n_rows].shape:
            raise ValueError(f"{unmixing.shape} does not fit a kernel for {self._weights.shape}")
        if n_rows:
            self._weights[:n_rows] = unmixing
            self._function(*self._arguments, n_rows)
        means = self._totals[:n_rows] / self._n_samples
        return means[:, :-1], 1 + self._n_flat / self._n_samples - means[:, -1]


def _tiled(samples: Array) -> Array:
    n_dims, (n_full, n_left) = len(samples), divmod(samples.shape[1], TILE)
    tiles = aligned(n_full + bool(n_left), n_dims, TILE)
    whole, rest = np.split(samples, [n_full * TILE], axis=1)
    tiles[:n_full] = whole.reshape(n_dims, n_full, TILE).swapaxes(0, 1)
    tiles[n_full:, :, :n_left], tiles[n_full:, :, n_left:] = rest, 0
    return tiles


def _emit_moments(
    emit: Emitter,
    n_dims: int,
    g: str,
    tiles: Floats,
    weights: Floats,
    scratch: Floats,
    sums: Floats,
    totals: Floats,
    n_tiles: Value,
    n_rows: Value,
) -> None:
    """A row of ``totals`` has g(wz) zᵀ, then 1 - g'(wz). ``sums`` has them lane by lane."""
    block, pitch = machine.block_shape()[0], (n_dims + 1) * emit.lanes
    for row in emit.range(n_rows, block):
        for at in emit.range(block * pitch, emit.lanes):
            sums[row * pitch + at] = emit.constant(0)
    for index in emit.range(n_tiles):
        tile = tiles + index * (n_dims * TILE)
        for row in emit.range(n_rows, block):
            own = [sums + row * pitch + place * pitch for place in range(block)]
            _emit_sources(emit, tile, n_dims, weights + row * n_dims, scratch)
            _emit_function(emit, g, scratch, [start + n_dims * emit.lanes for start in own])
            _emit_products(emit, tile, n_dims, scratch, own)
    for at in emit.range(n_rows * (n_dims + 1)):
        totals.set_one(at, sums[at * emit.lanes].total())


def _emit_sources(emit: Emitter, tile: Floats, n_dims: int, weights: Floats, out: Floats) -> None:
    """out = a block of rows of weights @ tile."""
    n_rows, n_columns = machine.block_shape()
    for sample in emit.range(TILE, n_columns * emit.lanes):
        sums = {place: emit.variable() for place in product(range(n_rows), range(n_columns))}
        for dim in emit.range(n_dims):
            rows = [(weights + dim).one(row * n_dims) for row in range(n_rows)]
            start = tile + sample + dim * TILE
            columns = [start[column * emit.lanes] for column in range(n_columns)]
            for column, row in product(range(n_columns), range(n_rows)):
                sums[row, column] += rows[row] * columns[column]
        for (row, column), total in sums.items():
            (out + sample)[row * TILE + column * emit.lanes] = total


def _tanh(x: Value) -> tuple[Value, Value]:
    """g(x), and 1 - g'(x)."""
    x = x.at_most(CLAMP).at_least(-CLAMP)
    square = x * x
    above, below = ((a * square + b) * square + c for a, b, c in (NUMERATOR, DENOMINATOR))
    value = x * above / below
    return value, value * value


def _excess(x: Value) -> tuple[Value, Value]:
    return (x - ACTIVE_Z).at_least(0.0), x.if_above(ACTIVE_Z, 0.0, 1.0)


def _emit_function(emit: Emitter, g: str, scratch: Floats, deficits: list[Floats]) -> None:
    """scratch = g(scratch), and what each row's slopes lack of 1 is added to its deficit."""
    sums = [emit.variable(own[0]) for own in deficits]
    for sample in emit.range(TILE, emit.lanes):
        for row in range(len(sums)):
            place = scratch + sample + row * TILE
            place[0], deficit = {"tanh": _tanh, "excess": _excess}[g](place[0])
            sums[row] += deficit
    for own, total in zip(deficits, sums, strict=True):
        own[0] = total


def _emit_products(
    emit: Emitter, tile: Floats, n_dims: int, scratch: Floats, products: list[Floats]
) -> None:
    """products += scratch @ tileᵀ, with each lane summed on its own."""
    n_rows, n_columns = machine.block_shape()

    def block(dim: Value | int, width: int) -> None:
        cells = list(product(range(width), range(n_rows)))
        places = [products[row] + dim * emit.lanes + column * emit.lanes for column, row in cells]
        sums = [emit.variable(place[0]) for place in places]
        for sample in emit.range(TILE, emit.lanes):
            rows = [(scratch + sample)[row * TILE] for row in range(n_rows)]
            columns = [(tile + dim * TILE + sample)[column * TILE] for column in range(width)]
            for index, (column, row) in enumerate(cells):
                sums[index] += rows[row] * columns[column]
        for place, total in zip(places, sums, strict=True):
            place[0] = total

    n_left = n_dims % n_columns
    for dim in emit.range(n_dims - n_left, n_columns) if n_dims > n_left else ():
        block(dim, n_columns)
    if n_left:
        block(n_dims - n_left, n_left)
