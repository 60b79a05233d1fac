"""Units as NetCDF and H5MD files spell them."""

#: In Å, ps and degrees. Reduced units are left as they are.
_SIZES = {
    1.0: "angstrom ang a å picosecond ps degree lj",
    10.0: "nanometer nanometre nm",
    0.01: "picometer pm",
    1e4: "micrometer um",
    1e8: "centimeter cm",
    1e10: "meter m",
    1e-3: "femtosecond fs",
    1e3: "nanosecond ns",
    1e6: "microsecond us",
    1e12: "second s",
}
_UNITS = {name: size for size, names in _SIZES.items() for name in names.split()}


def size_of(unit: str, quantity: str) -> float:
    """H5MD may put a factor first, as in "0.1 nm". Raises ValueError for an unknown unit."""
    *factor, name = unit.lower().split() or ["lj"]
    size = _UNITS.get(name) or _UNITS.get(name.removesuffix("s"))
    if size is None or len(factor) > 1:
        raise ValueError(f"the unit of {quantity}, {unit!r}, is not known")
    return size * float(factor[0]) if factor else size
