"""What many runs need is read once, and again as soon as it could be different."""

import os
import zlib
from unittest.mock import patch

import numpy as np

from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.formats.derivatives import results
from fmrilica.formats.derivatives.networks import Networks
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io.images import write_volumes

FINE = Grid((16, 16, 16), np.diag([2.0, 2, 2, 1]))


def _write_maps(path, seed):
    maps = np.random.default_rng(seed).uniform(1, 2, (3, *FINE.shape)).astype(np.float32)
    write_volumes(path, FINE, maps, len(maps))
    return maps


def test_each_mask_and_grid_gets_its_own_values_from_one_file(tmp_path):
    maps = _write_maps(path := tmp_path / "maps.nii.gz", 0)
    file, rng = open_map_file(path), np.random.default_rng(1)
    for shift in (0, 0, 0.0005, 3, 0):
        affine = np.diag([5.0, 5, 5, 1])
        affine[0, 3] = shift
        domain = VolumeDomain(Grid((6, 7, 5), affine), rng.random((6, 7, 5)) < 0.5)
        found = file.on(domain)
        np.testing.assert_array_equal(found, [domain.resample(row, FINE.affine) for row in maps])
        found[:] = 0  # a caller may change its maps


def test_maps_that_were_replaced_are_read_again(tmp_path):
    path, domain = tmp_path / "maps.nii.gz", VolumeDomain(FINE, np.ones(FINE.shape, bool))
    for seed in (0, 1):
        maps = _write_maps(path, seed).reshape(3, -1)
        file = Networks.from_file(path, None, "signal").file
        np.testing.assert_array_equal(file.on(domain), maps)
        np.testing.assert_array_equal(file.peaks, maps.max(axis=1))


def test_a_large_file_is_read_once_until_it_changes(tmp_path):
    path = tmp_path / "maps.nii"
    with (
        patch.object(results, "_SETTLED_SECONDS", -1),
        patch.object(results, "_read_checksum", wraps=results._read_checksum) as read,
    ):
        for byte in (1, 2):
            path.write_bytes(content := bytes([byte]) * 200_000)
            os.utime(path, (byte, byte))
            assert {results.checksum(path) for _ in range(3)} == {f"crc{zlib.crc32(content):08x}"}
    assert read.call_count == 2


def test_a_new_file_that_changes_within_one_tick_of_the_clock_is_read_again(tmp_path):
    path = tmp_path / "maps.nii"
    path.write_bytes(b"1" * 200_000)
    with patch.object(type(path), "stat", return_value=path.stat()):
        before = results.checksum(path)
        path.write_bytes(b"2" * 200_000)
        assert results.checksum(path) != before
