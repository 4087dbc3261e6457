"""The pair approximation: the ODE of a network, for the joint probabilities of the two ends of each tie."""
