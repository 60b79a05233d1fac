"""The diffuse neutron scattering of proton disorder in heavy ice Ih, averaged over generated ices.

The ice rule shows as pinch points, where the diffuse intensity narrows to a reflection.
"""

import gpuice

repeat = 16, 16, 10
ices = [gpuice.ice.generate("1h", repeat, seed=seed).frame for seed in range(100)]
s = gpuice.diffraction(ices, q_max=5.5, planes=["h0l", "hk0"], repeat=repeat)

heavy = gpuice.Neutron({"H": "D"})
for name, plane in s.planes.items():
    plane.plot(f"ice-{name}.png", heavy)
    shares = [plane.diffuse(w).sum() / plane.total(w).sum() for w in (heavy, {"O": 1, "H": 0})]
    print(f"{name}: {shares[0]:.1%} of the intensity is diffuse; of the oxygens', {shares[1]:.1%}")
