"""The numerics behind the Navier-Stokes model: its modes, its integrator and two engines."""
