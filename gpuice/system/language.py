"""Chooses atoms by MDAnalysis's selection language, in which MDAnalysis itself does the work."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import to_host
from gpuice.errors import InputError
from gpuice.geometry.nearby import Lattice
from gpuice.system.by_distance import measure_in
from gpuice.system.connectivity import Snapshot
from gpuice.system.frame import Frame
from gpuice.system.labels import factorize, in_order
from gpuice.system.sites import Residues, Sites, counted_on
from gpuice.system.species import element_of

#: The words of that language whose outcome depends on where the atoms are.
BY_POSITION = re.compile(
    r"\b(around|point|sphzone|sphlayer|cyzone|cylayer|isolayer|(prop|same)\s+(abs\s*)?[xyz])\b"
)
_MOST_SHOWN = 12
#: The columns of a PDB file that the language has words for.
_COLUMNS = {"occupancy": "occupancies", "tempfactor": "tempfactors"}


class AtomTable(NamedTuple):
    """What is known of one frame's atoms."""

    sites: Sites  # of all that the file has
    frame: Frame  # without those that are left out, such as virtual sites
    everything: Frame  # with them
    kept: NDArray[np.intp] | None  # where the `frame`'s atoms are among all
    index_groups: Mapping[str, list[NDArray[np.intp]]]

    def mask(self, text: str) -> NDArray[np.bool_]:
        """Whether the text chooses each atom of `frame`. An index group's name alone will do."""
        if not isinstance(text, str):
            raise InputError(f"where must be a text, such as 'resname SOL', not {text!r}")
        chosen = np.zeros(len(self.sites.codes), bool)
        if text.strip() in self.index_groups:
            chosen[self._index_group(text.strip())] = True
        elif text.strip():
            chosen[self._select(text)] = True
        return chosen if self.kept is None else chosen[self.kept]

    def contents(self) -> str:
        """What there is to choose from."""
        kinds, residues = self.sites.kinds, self._residues()
        numbers = None if residues is None else counted_on(residues.numbers)
        parts = {
            "species": _listed(self.frame.labels.names),
            "names": _listed(site.name for site in kinds),
            "types": _listed(site.type for site in kinds if site.type not in ("", site.name)),
            "residues": _listed(site.residue for site in kinds if site.residue),
            "resid": "" if numbers is None else f"{numbers.min()} to {numbers.max()}",
            "index groups": _listed(self.index_groups),
        }
        return "; ".join(f"{name} {text}" for name, text in parts.items() if text)

    def _select(self, text: str) -> NDArray[np.intp]:
        from MDAnalysis.core.selection import Parser
        from MDAnalysis.exceptions import NoDataError, SelectionError

        named = re.findall(r"\b(?:full)?group\s+([^\s()]+)", text)
        rows = {name: self._index_group(name) for name in named}
        with warnings.catch_warnings(action="ignore"):
            atoms, whole = self._universe(text).atoms, self.everything
            try:
                tree = Parser.parse(text, {name: atoms[own] for name, own in rows.items()})
                for node in _nodes(tree):
                    if getattr(node, "token", "") == "type" and not self._has_types:
                        node.values = [value.upper() for value in node.values]
                    if BY_POSITION.search(text):
                        lattice = Lattice.of(whole.cell, whole.pbc)
                        measure_in(Snapshot(to_host(whole.positions), lattice), node)
                found = tree.apply(atoms)
            except InputError:
                raise
            except ImportError:
                raise InputError(
                    f"{text!r} needs the package rdkit, which is not installed"
                ) from None
            except (AttributeError, NoDataError) as error:
                raise InputError(
                    f"{text!r} asks for what the input does not state ({str(error).rstrip('.')}); "
                    f"it has {self.contents()}"
                ) from None
            except (SelectionError, ValueError, IndexError, TypeError) as error:
                raise InputError(
                    f"{text!r} is not in MDAnalysis's selection language, as 'resname SOL and "
                    f"name OW' is ({error}); there are {self.contents()}"
                ) from None
        return np.asarray(found.indices)

    def _index_group(self, name: str) -> NDArray[np.intp]:
        if name not in self.index_groups:
            known = f"there are {_listed(self.index_groups, 60)}"
            advice = known if self.index_groups else "give a file of them as index= (--index)"
            raise InputError(f"there is no index group {name!r}; {advice}")
        rows, *others = self.index_groups[name]
        if not all(np.array_equal(rows, other) for other in others):
            raise InputError(f"the index file has different groups named {name!r}; rename one")
        if rows.max(initial=-1) >= len(self.sites.codes):
            raise InputError(
                f"the index group {name!r} has atom {rows.max() + 1:,}, and the file has only "
                f"{len(self.sites.codes):,}"
            )
        return rows

    def _residues(self) -> Residues | None:
        """Without any in the file, its molecules count as residues, or else the user's."""
        sites = self.sites
        if sites.residues is not None:
            return sites.residues
        if sites.molecule_ids is not None:
            numbers = sites.molecule_ids
        elif (molecules := self.frame.molecules) is not None:
            numbers = self._of_all(molecules + 1, 0)
        else:
            return None
        distinct, codes = np.unique(numbers, return_inverse=True)
        return Residues(codes.astype(np.int32), distinct)

    def _of_all(self, values: NDArray[Any], blank: Any) -> NDArray[Any]:
        if self.kept is None:
            return values
        spread = np.full((len(self.sites.codes), *values.shape[1:]), blank, values.dtype)
        spread[self.kept] = values
        return spread

    @property
    def _has_types(self) -> bool:
        return any(site.type for site in self.sites.kinds)

    def _universe(self, text: str) -> Any:
        """With the costly attributes only if the text has their words."""
        import MDAnalysis

        sites, frame, residues = self.sites, self.frame, self._residues()
        atoms, with_positions = len(sites.codes), bool(BY_POSITION.search(text))
        of_atom = np.zeros(atoms, int) if residues is None else residues.of_atom
        count = 1 if residues is None else len(residues.numbers)
        segments, owners = np.unique(_segments(residues, count), return_inverse=True)
        universe = MDAnalysis.Universe.empty(
            atoms,
            count,
            len(segments),
            atom_resindex=of_atom,
            residue_segindex=owners,
            trajectory=with_positions,
        )
        columns = self._of_atoms(text)
        if residues is not None:
            columns |= self._of_residues(residues, text)
        if segments.any() or "SYSTEM" in text:  # MDAnalysis's name for the only segment
            columns["segids"] = segments if segments.any() else ["SYSTEM"]
        for name, values in columns.items():
            universe.add_TopologyAttr(name, values)
        if re.search(r"\b(bonded|fragment)\b", text) and frame.bonds is not None:
            bonds = frame.bonds if self.kept is None else self.kept[frame.bonds]
            universe.add_TopologyAttr(
                "bonds", (bonds if sites.bonds is None else sites.bonds).tolist()
            )
        if with_positions:
            universe.atoms.positions = to_host(self.everything.positions)
        return universe

    def _of_atoms(self, text: str) -> dict[str, Any]:
        sites, frame, whole = self.sites, self.frame, self.everything
        elements = np.array([element_of(name) or name for name in frame.labels.names], object)
        columns = {
            "names": np.array([site.name for site in sites.kinds], object)[sites.codes],
            "elements": self._of_all(elements[frame.labels.codes], ""),
            "ids": np.arange(len(whole)) + 1 if whole.ids is None else whole.ids,
        }
        if sites.serials is not None and re.search(r"\bid\b", text):
            columns["ids"] = counted_on(sites.serials)
        if self._has_types:
            types = [site.type or site.name for site in sites.kinds]
            columns["types"] = np.array(types, object)[sites.codes]
        else:  # MDAnalysis then takes the element, in capitals
            capitals = np.array([name.upper() for name in elements], object)
            columns["types"] = self._of_all(capitals[frame.labels.codes], "")
        if "mass" in text:
            masses = self._of_all(frame.masses, 0.0)
            columns["masses"] = masses if sites.masses is None else sites.masses
        if "charge" in text and frame.charges is not None:
            charges = sites.charges if whole.charges is None else whole.charges
            columns["charges"] = (
                self._of_all(to_host(frame.charges), 0.0) if charges is None else charges
            )
        wanted = [name for name in _COLUMNS if name in text and name in whole.columns]
        return columns | {_COLUMNS[name]: whole.columns[name] for name in wanted}

    def _of_residues(self, residues: Residues, text: str) -> dict[str, Any]:
        sites, count = self.sites, len(residues.numbers)
        columns = dict.fromkeys(("resids", "resnums"), counted_on(residues.numbers))
        if residues.chains is not None:
            columns["chainIDs"] = _texts(residues.chains, count)[residues.of_atom]
        if residues.insertion_codes is not None:
            columns["icodes"] = _texts(residues.insertion_codes, count)
        if residues.molecule_types is not None:
            columns["moltypes"] = _texts(residues.molecule_types, count)
        if "molnum" in text and sites.molecules is not None:
            columns["molnums"] = np.zeros(count, int)
            columns["molnums"][residues.of_atom] = factorize(sites.molecules)[1]
        if any(site.residue for site in sites.kinds):
            columns["resnames"] = np.full(count, "", object)
            by_kind = np.array([site.residue for site in sites.kinds], object)
            columns["resnames"][residues.of_atom] = by_kind[sites.codes]
        return columns


def _nodes(tree: Any) -> Iterator[Any]:
    yield tree
    for branch in "sel", "lsel", "rsel":
        if hasattr(tree, branch):
            yield from _nodes(getattr(tree, branch))


def _segments(residues: Residues | None, count: int) -> NDArray[Any]:
    """Where a file names none, its chains count as segments."""
    stated = _texts(residues and residues.segments, count)
    return stated if stated.any() or residues is None else _texts(residues.chains, count)


def _texts(stated: NDArray[Any] | None, count: int) -> NDArray[Any]:
    if stated is None:
        return np.full(count, "", object)
    texts = np.char.decode(stated, "latin-1") if stated.dtype.kind == "S" else stated.astype(str)
    return np.char.strip(texts).astype(object)


def _listed(names: Iterable[str], most: int = _MOST_SHOWN) -> str:
    shown = in_order(names)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
