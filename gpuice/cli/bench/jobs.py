"""What is timed."""

from typing import Any

RDF = "g(r) to 10 Å"
PIPELINE = "g(r), Q_l, CHILL+ and MSD"
ALL_PAIRS = "S(q) of all pairs"
FOLDING = "folding"

_RDF, _QL = {"r_max": 10.0}, {"cutoff": 3.3}
#: The jobs on the frames of the XTC file, as `gpuice.analyze` takes them. Those with targets of
#: their own come first, in case the time runs out.
ANALYSES: dict[str, dict[str, dict[str, Any]]] = {
    RDF: {"rdf": _RDF},
    PIPELINE: {"rdf": _RDF, "ql": _QL, "chill": {}, "msd": {}},
    "S(q) to 10 Å": {"sq": {"r_max": 10.0}},
    "S(q) on the lattice": {
        "sq": {"q_min": 1.0, "q_max": 3.0, "points": 201, "resolution": 0.01, "method": "lattice"}
    },
    "F(q,t)": {"fqt": {}},
    "q4, q6 by cutoff": {"ql": _QL},
    "q4, q6 of 12 nearest": {"ql": {"neighbors": 12}},
    "CHILL+": {"chill": {}},
    "tetrahedral order": {"tetra": {}},
    "bonds": {"bonds": {"cutoff": {("O", "D"): 1.3, ("O", "O"): 3.3}}},
    "hydrogen bonds": {"hbonds": {}},
    "clusters": {"clusters": {"cutoff": 3.3, "select": "O"}},
    "profile": {"profile": {}},
    "MSD": {"msd": {"max_lag": 4}},
}
#: The bins depend only on the largest q, and few q keep the transform on the host short.
OF_ALL_PAIRS: dict[str, dict[str, Any]] = {"sq": {"points": 50}}
#: The five analyses whose first run is timed with nothing compiled.
OF_FIRST_RUN = ANALYSES[PIPELINE] | ANALYSES["S(q) to 10 Å"]
