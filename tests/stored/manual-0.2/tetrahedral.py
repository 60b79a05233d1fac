"""An analysis of your own: the tetrahedral order of each oxygen and its four nearest.

python examples/tetrahedral.py md.xtc conf.gro
gpuice --plugin examples/tetrahedral.py tetrahedral md.xtc -t conf.gro --select O --plot q.png
"""

import sys

import numpy as np

import gpuice


class Tetrahedral(gpuice.Analysis):
    """Tetrahedral order: 1 in ice, and 0 on average in a gas."""

    name = "tetrahedral"
    bins: int = gpuice.option(default=60, help="Of the distribution, from -0.5 to 1.")

    def frame(self, f):
        xp = f.xp
        bonds = f.neighbors(neighbors=4).padded().vectors  # (atoms, 4, 3)
        units = bonds / xp.linalg.vector_norm(bonds, axis=2, keepdims=True)
        pairs = [(a, b) for a in range(4) for b in range(a)]
        cosines = [xp.sum(units[:, a] * units[:, b], axis=1) for a, b in pairs]
        q = 1 - 3 / 8 * sum((cosine + 1 / 3) ** 2 for cosine in cosines)
        counts, _ = xp.histogram(q, self.bins, (-0.5, 1 + 1e-9))
        return {"counts": gpuice.Sum(counts), "mean": gpuice.PerFrame(xp.mean(q))}

    def result(self, totals):
        width = 1.5 / self.bins
        return {
            "q": -0.5 + width * (np.arange(self.bins) + 0.5),
            "density": totals["counts"] / totals.atoms_seen.sum() / width,
            "q by frame": totals["mean"],
        }


if __name__ == "__main__":
    oxygens = gpuice.open(sys.argv[1], topology=sys.argv[2]).select("O")
    gpuice.testing.check_analysis(Tetrahedral, oxygens[:4])
    results = gpuice.analyze(oxygens, [Tetrahedral, "rdf"], output="tetrahedral")
    print("tetrahedral order:", results.averages("tetrahedral")["mean of q by frame"])
