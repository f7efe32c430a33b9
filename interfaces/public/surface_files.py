"""This module holds what the public interfaces need for CIFTI and GIFTI files.

nipype deletes the files of a node that no output names, and notices a change only in the files that
an input names. So a GIFTI output lists both hemispheres, and both count in the hash of the inputs.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, OutputMultiObject, TraitedSpec, traits
from nipype.utils.filemanip import hash_infile
from nipype.utils.misc import flatten

from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.formats.bids import entities
from fmrilica.formats.external.meshes import MeshFiles, find_meshes
from fmrilica.formats.io import image_names
from fmrilica.formats.io.errors import BadUsage, MissingInput, StrPath, UserError

_IMAGE_INPUTS = ("in_file", "in_files", "mask_file")


def image_input(**metadata: Any) -> Any:
    """Return the trait of an input image: one file, or a GIFTI pair as an output lists it."""
    file = File(exists=True, resolve=True)
    return traits.Either(file, traits.List(file, minlen=2, maxlen=2), **metadata)


def image_output(desc: str) -> Any:
    """Return the trait of an output image: one file, or the two files of a GIFTI pair."""
    return OutputMultiObject(File(exists=True, resolve=True), desc=desc)


class SurfaceInputs(TraitedSpec):
    """These are the inputs of an interface that accepts surfaces."""

    meshes_dir = Directory(
        exists=True,
        resolve=True,
        desc="a folder with the meshes of surface data; not needed for fsaverage5 and fsLR 32k",
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return nipype's hash of the inputs, with the other hemispheres and the meshes in it."""
        described, digest = super().get_hashval(hash_method)
        implied = [(str(path), hash_infile(path)) for path in self._implied_files()]
        if not implied:
            return described, digest
        both = hashlib.md5(repr([digest, implied]).encode(), usedforsecurity=False)
        return [*described, ("implied_files", implied)], both.hexdigest()

    def _implied_files(self) -> list[Path]:
        values = [getattr(self, name, None) for name in _IMAGE_INPUTS]
        named = {Path(path) for path in flatten(values) if path}
        found = {file for path in named for file in image_names.files_of(path)}
        if self.meshes_dir:
            folder = Path(self.meshes_dir)
            found |= {*folder.glob("*.surf.gii"), *folder.glob("*.label.gii")}
            found |= set(folder.glob("tpl-*/*.gii"))
        return sorted(found - named)


def one_path(image: Any) -> Any:
    """Return the file that stands for the value of an ``image_input``."""
    if not isinstance(image, list):
        return image
    if set(map(Path, image)) != set(image_names.files_of(Path(image[0]))):
        raise BadUsage(
            f"{image[0]} and {image[1]} are not the two hemispheres of one image. Their names may "
            "differ only in the hemisphere, such as hemi-L and hemi-R."
        )
    return image[0]


def one_path_per_run(images: list[Any]) -> list[str]:
    """Return one file for each run. If both files of a GIFTI pair are listed, they are one run."""
    paths: list[str] = []
    others: set[Path] = set()
    for path in map(one_path, images):
        if Path(path) not in others:
            paths.append(path)
            others |= set(image_names.files_of(Path(path))) - {Path(path)}
    return paths


def require_one_kind(first: StrPath, *others: Any) -> None:
    """Refuse a mixture of volumes and surfaces. An input that is not set is ignored."""
    for other in filter(None, others):
        if image_names.is_surface(Path(other)) != image_names.is_surface(Path(first)):
            raise BadUsage(
                f"{first} and {other} cannot be used together, because one is a volume and the "
                "other is on the surface. Give only NIfTI files, or only CIFTI and GIFTI files."
            )


def output_files(path: Path) -> str | list[str]:
    """Return the file that stores the output with this plain name, or its pair of files."""
    found = list(map(str, image_names.files_of(image_names.stored(path))))
    return found if len(found) > 1 else found[0]


def name_prefix(path: StrPath, *keys: str) -> str:
    """Return the start of the outputs' names: these entities of a surface, and none of a volume.

    A later interface finds the meshes by these entities.
    """
    if not image_names.is_surface(Path(path)):
        return ""
    found = entities.parse(Path(path).name)
    return "".join(f"{key}-{found[key]}_" for key in keys if key in found)


def meshes_for(path: StrPath, grid: Grayordinates, meshes_dir: Any) -> tuple[MeshFiles, ...]:
    """Find the meshes of a surface file, in ``meshes_dir`` if that input is set."""
    try:
        return find_meshes(Path(path), grid, Path(meshes_dir) if meshes_dir else None)
    except MissingInput as error:
        if meshes_dir or "space" in entities.parse(Path(path).name):
            raise
        hint = "If it is on fsaverage5, put space-fsaverage5 in its name instead."
        raise MissingInput(f"{error} {hint}") from None


@contextmanager
def naming_meshes_dir() -> Iterator[None]:
    """Make errors name the input ``meshes_dir`` where they would name the command's flag."""
    try:
        yield
    except UserError as error:
        error.args = (str(error).replace("--meshes", "meshes_dir"),)
        raise
