"""Hypiusova and Rosinova, "Discrete-time pole-region robust controller for magnetic levitation
plant" (2021): Tables 2, 9 and 10.

Tables 3 to 5 and 8 are measurements on hardware. ``polyrobust sweep maglev`` simulates their
settings, which is not the same thing.
"""

import control
import numpy as np

import statespace_bridge as ssb

rig = ssb.maglev.Maglev()
system = rig.linearize().with_integrator()

print("Table 2: a2, a3, b2, b3")
printed = [
    "-0.0233 0.8300 -0.0098 0.7479",
    "-0.0187 0.7492 -0.0124 1.1036",
    "-0.0146 0.6391 -0.0154 1.5878",
]
for (A, B), row in zip(system.vertices, printed):
    print(f"  {A[1, 2]:.4f} {A[2, 2]:.4f} {B[1, 0]:.4f} {B[2, 0]:.4f}    printed: {row}")

print("Table 9: radius, gamma")
gains = {name: law for name, law in ssb.maglev.published_gains().items() if "2021" in name}
printed = ["0.9950 68", "0.9403 39", "0.9864 41", "0.9873 34", "0.9869 39"]
for (name, law), row in zip(gains.items(), printed):
    z = np.linalg.eigvals(system.A - system.B @ law.K)
    print(f"  {name:30}{abs(z).max():.4f} {np.angle(1 - z, deg=True).max():.0f}    printed: {row}")

print("Table 10: decay, phi, radius, gamma")
plants = [control.tf(G) for G in rig.linearize(dt=0).to_control()]
printed = ["1.3388 73 0.9987 69", "1.5169 71 0.9985 69", "3.2248 75 0.9968 66"]
for (name, pid), row in zip(ssb.maglev.published_pids().items(), printed):
    s = np.concatenate([control.feedback(pid.to_control() * G).poles() for G in plants])
    z = np.exp(s * system.dt)
    phi, gamma = np.angle(-s, deg=True).max(), np.angle(1 - z, deg=True).max()
    print(
        f"  {name:30}{-s.real.max():.4f} {phi:.0f} {abs(z).max():.4f} {gamma:.0f}    printed: {row}"
    )
