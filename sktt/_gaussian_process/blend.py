# SHIM: the whole file
from sktt._gaussian_process.ensemble import EnsembleMember, ProcessEnsemble

Blend = ProcessEnsemble
Candidate = EnsembleMember
