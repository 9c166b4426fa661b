"""Which peers run on which system. Only the peers are told a system's kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..systems import elements, large, networks, sequences


class Course(NamedTuple):
    assemble: Callable[[], Any]
    kind: str
    peers: str  # the fastest that were found for it


LARGE = {
    "resistivity": Course(large.resistivity, "definite", "cg-hypre-aggressive"),
    "darcy2d": Course(large.darcy2d, "definite", "cg-hypre-aggressive"),
    "heat-fem": Course(large.heat_fem, "definite", "cg-hypre-aggressive-rcm"),
    "elasticity3d": Course(large.elasticity3d, "definite", "pardiso"),
    "labels": Course(large.labels, "definite", "cg-hypre-aggressive-rcm"),
    "transport": Course(large.transport, "general", "gmres-hypre"),
    "waves": Course(large.waves, "symmetric", "pardiso"),
    "stokes": Course(large.stokes, "symmetric", "gmres-fieldsplit"),
}
APPLICATIONS = {
    "simp2d": Course(elements.simp2d, "definite", "pardiso-mindeg rslab-amf"),
    "navier_stokes2d": Course(elements.navier_stokes2d, "general", "pardiso-mindeg"),
    "incompressible3d": Course(elements.incompressible3d, "definite", "rslab-amf pardiso"),
    "thin_solid": Course(elements.thin_solid, "definite", "pardiso-mindeg"),
    "plate": Course(elements.plate, "definite", "pardiso-mindeg rslab-amf"),
    "poisson_p4": Course(elements.poisson_p4, "definite", "pardiso-mindeg"),
    "dg": Course(elements.dg, "definite", "pardiso pardiso-mindeg"),
    "darcy3d": Course(elements.darcy3d, "symmetric", "pardiso-matching"),
    "kkt_lp": Course(networks.kkt_lp, "symmetric", "pardiso-mindeg"),
    "markov": Course(networks.markov, "general", "rslab-amf pardiso"),
    "power_flow": Course(networks.power_flow, "general", "pardiso-mindeg rslab-amf"),
    "helmholtz2d": Course(networks.helmholtz2d, "symmetric", "pardiso-mindeg pardiso"),
    "vibration3d": Course(elements.vibration3d, "symmetric", "pardiso"),
    "anisotropic": Course(elements.anisotropic, "definite", "pardiso-mindeg cg-hypre"),
    "upwind3d": Course(networks.upwind3d, "general", "gmres-hypre"),
    "neumann_bordered": Course(networks.neumann_bordered, "symmetric", "rslab-amf"),
}
SEQUENCES = {
    "topology": Course(sequences.topology, "definite", "pardiso-mindeg"),
    "newton": Course(sequences.newton, "general", "pardiso-mindeg"),
    "frequencies": Course(sequences.frequencies, "symmetric", "pardiso-mindeg"),
    "unrelated_loads": Course(sequences.unrelated_loads, "definite", "pardiso-mindeg"),
}
