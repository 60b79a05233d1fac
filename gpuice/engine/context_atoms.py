"""The methods of a `FrameContext` that choose atoms by species, by place or by label."""

from typing import Any, Self

from gpuice.backend import Array


class AtomChoices:
    def where(self, atoms: Any) -> Array:
        """(atoms,) on the device: whether each is among those that are described.

        Parameters
        ----------
        atoms : a species, a `Region`, a label of another analysis, or a text that joins them, such
            as "ice and z < 20". None stands for all. docs/selections.md lists the labels.

        Examples
        --------
        >>> import gpuice
        >>> pair = gpuice.Frame([[0.0, 0, 0], [0, 0, 5]], species=["O", "H"])
        >>> gpuice.FrameContext.of(pair, "numpy").where("z > 1 and not O").tolist()
        [False, True]
        """
        return self._evaluator().where(self, atoms)

    def candidates(self, atoms: Any) -> tuple[Self, Array]:
        """As `where`, but among as few atoms as can be told without looking at the mask.

        Returns
        -------
        A context, as that of the oxygens for "O" or for "ice"; and the mask of its atoms.

        Examples
        --------
        >>> import gpuice
        >>> pair = gpuice.Frame([[0.0, 0, 0], [0, 0, 5]], species=["O", "H"])
        >>> oxygens, mask = gpuice.FrameContext.of(pair, "numpy").candidates("O and z < 1")
        >>> oxygens.species_names, mask.tolist()
        (('O',), [True])
        """
        found: tuple[Self, Array] = self._evaluator().candidates(self, atoms)
        return found

    def numbers(self, wanted: Any) -> Array:
        """(atoms,) on the device: a number such as "q6", "z" or a column, or a label as 1 and 0.

        An atom that has none gets NaN, as a hydrogen does for "ice".

        Examples
        --------
        >>> import gpuice
        >>> cube = gpuice.FrameContext.of(gpuice.Frame([[0.0, 0, 0]], cell=2.0), "numpy")
        >>> cube.numbers("q6").shape, cube.numbers("z < 1").tolist()
        ((1,), [1.0])
        """
        return self._evaluator().numbers_of(self, wanted)

    @staticmethod
    def _evaluator() -> Any:
        """It calls other analyses, which cannot be imported before their context is."""
        from gpuice.engine import atom_values

        return atom_values
