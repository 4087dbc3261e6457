"""The ODE's equilibria, and R0 at the drug-free one."""
