"""The pair approximation: the ODE of a network, for the joint chances of the two ends of each tie."""
