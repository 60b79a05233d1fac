"""The masses and charges of atoms whose model has put some of them on sites that are left out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats
from gpuice.system.sites import Sites
from gpuice.system.species import VIRTUAL, atomic_mass

_MASSLESS = 0.01  # u; some programs refuse a mass of 0


def atom_masses(sites: Sites, species: Sequence[str | None], renamed: Sequence[bool]) -> Floats:
    """As stated, or else the elements'; NaN where there is neither.

    A molecule with a massless atom or a heavy site, as a shell or the ends of a rigid rotor, shares
    its mass out as its elements would. An element that the user has `renamed` has its new mass.
    """
    stated, codes = sites.masses, sites.codes
    assert stated is not None
    own = np.array([atomic_mass(name or "") for name in species], np.float64)[codes]
    is_site = _are_virtual(sites, species)
    masses = np.where(np.isnan(stated) | np.array(renamed)[codes], own, stated)
    is_moved = np.where(is_site, stated > _MASSLESS, (stated == 0) & (own > 0))
    if is_moved.any():
        groups = _groups(sites)
        usual = np.where(is_site, 0.0, np.where(np.isnan(own), masses, own))
        total, usual_total = (np.bincount(groups, np.nan_to_num(m)) for m in (masses, usual))
        scale = np.divide(total, usual_total, np.ones(len(total)), where=total * usual_total > 0)
        masses = np.where(np.bincount(groups, is_moved)[groups] > 0, usual * scale[groups], masses)
    return masses


def site_charges(sites: Sites, species: Sequence[str | None]) -> Floats:
    """For one atom of each molecule the charge of its virtual sites, and 0 for the others."""
    assert sites.charges is not None
    groups, is_site = _groups(sites), _are_virtual(sites, species)
    bearers = np.zeros(groups.max() + 1, np.intp)
    bearers[groups[~is_site][::-1]] = np.flatnonzero(~is_site)[::-1]
    return np.bincount(bearers[groups], sites.charges * is_site, len(groups)).astype(np.float64)


def lacks_a_part(sites: Sites, species: Sequence[str | None]) -> NDArray[np.bool_]:
    """Whether each atom's molecule has a site with a mass, and so a force that no atom has."""
    assert sites.masses is not None
    groups, is_site = _groups(sites), _are_virtual(sites, species)
    return np.isin(groups, groups[is_site & (sites.masses > _MASSLESS)])


def _are_virtual(sites: Sites, species: Sequence[str | None]) -> NDArray[np.bool_]:
    return np.array([name == VIRTUAL for name in species])[sites.codes]


def _groups(sites: Sites) -> np.ndarray:
    return np.zeros(len(sites.codes), np.int32) if sites.molecules is None else sites.molecules
