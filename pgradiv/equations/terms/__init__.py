"""The weak form is the sum of these terms. Each is written once, under its formula."""

from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.buoyancy import Buoyancy, BuoyantStabilization
from pgradiv.equations.terms.compiled import CompiledMomentum, CompiledTerm, CompiledTransport
from pgradiv.equations.terms.convection import Convection
from pgradiv.equations.terms.drag import Drag
from pgradiv.equations.terms.inertia import Inertia
from pgradiv.equations.terms.load import Load
from pgradiv.equations.terms.mean_level import MeanLevel
from pgradiv.equations.terms.open_boundaries import Backflow, CurvedSlip
from pgradiv.equations.terms.outlets import LumpedOutlets
from pgradiv.equations.terms.pressure_inlet import PressureInlet
from pgradiv.equations.terms.reentry import Reentry
from pgradiv.equations.terms.revolution import Centrifugal, HoopViscosity
from pgradiv.equations.terms.rigid import RigidBrake
from pgradiv.equations.terms.stokes import GradDiv, Incompressibility, PressureStabilization, Viscosity
from pgradiv.equations.terms.thinning import OutflowStress, VaryingViscosity
from pgradiv.equations.terms.transport import BoundaryExchange, Conservation, Diffusion, Streamline
from pgradiv.equations.terms.upwinding import Upwinding

TERMS: tuple[type[Term], ...] = (
    Convection,
    Viscosity,
    GradDiv,
    Incompressibility,
    PressureStabilization,
    Load,
    Drag,
    HoopViscosity,
    Centrifugal,
    CurvedSlip,
    Backflow,
    PressureInlet,
    MeanLevel,
    LumpedOutlets,
    RigidBrake,
    VaryingViscosity,
    OutflowStress,
    Diffusion,
    BoundaryExchange,
    Reentry,
    Streamline,
    Conservation,
    Buoyancy,
    BuoyantStabilization,
    Inertia,
    Upwinding,
)
COMPILED: tuple[type[CompiledTerm], ...] = (CompiledMomentum, CompiledTransport)
