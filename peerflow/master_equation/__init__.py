"""The master equation of a well-mixed community: its states, and their probabilities and mean times."""

from peerflow.model.features import Lacks

EXACT_LACKS: Lacks = {"state-dependent events": 'Use "ssa".'}
