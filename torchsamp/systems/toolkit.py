"""The few things that every use of OpenMM needs. OpenMM is an extra, so it is imported late."""

from typing import Any

import numpy as np

from torchsamp.errors import InputError

#: In kJ/mol per kelvin.
GAS_CONSTANT = 0.00831446261815324
#: Up to this many atoms OpenMM's Reference platform, which has float64, is about as fast as its CPU platform.
FEW_ATOMS = 300


def openmm() -> Any:
    try:
        import openmm
        import openmm.app
    except ImportError:
        raise InputError("molecules need OpenMM. Install it with: pip install 'torchsamp[openmm]'") from None
    return openmm


def plain(value: Any) -> Any:
    """A quantity as its number in nm, kJ/mol, radians and elementary charges. Anything else as it is."""
    return value.value_in_unit_system(openmm().unit.md_unit_system) if hasattr(value, "unit") else value


def box_vectors(system: Any) -> np.ndarray:
    return np.array([plain(vector) for vector in system.getDefaultPeriodicBoxVectors()])


def context_of(system: Any, rough: bool = False) -> Any:
    """A context for energies and forces, on one thread so that they repeat. A `rough` one may use float32."""
    library = openmm()
    # The Reference platform interprets this force's formulas pair by pair, which takes five times as long.
    slow = rough and any(type(force).__name__ == "CustomGBForce" for force in system.getForces())
    small = system.getNumParticles() <= FEW_ATOMS and not slow
    platform = library.Platform.getPlatformByName("Reference" if small else "CPU")
    properties = {} if small else {"Threads": "1", "DeterministicForces": "true"}
    try:
        return library.Context(system, library.VerletIntegrator(0.001), platform, properties)
    except library.OpenMMException as error:
        raise InputError(f"OpenMM cannot use the System: {error}") from error
