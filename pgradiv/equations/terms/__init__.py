"""The weak form is the sum of these terms. Each is written once, under its formula."""

from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.buoyancy import Buoyancy, BuoyantStabilization
from pgradiv.equations.terms.compiled import CompiledMomentum, CompiledTerm, CompiledTransport
from pgradiv.equations.terms.convection import Convection
from pgradiv.equations.terms.drag import Drag, InertialDrag
from pgradiv.equations.terms.driving import DrivingForce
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
from pgradiv.equations.terms.streamline import Conservation, Streamline
from pgradiv.equations.terms.thinning import OutflowStress, VaryingViscosity
from pgradiv.equations.terms.transport import BoundaryExchange, Diffusion, Reactions, Storage
from pgradiv.equations.terms.upwinding import Upwinding

TERMS: tuple[type[Term], ...] = (
    Convection,
    Viscosity,
    GradDiv,
    Incompressibility,
    PressureStabilization,
    Load,
    Drag,
    InertialDrag,
    DrivingForce,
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
    Reactions,
    Storage,
    BoundaryExchange,
    Reentry,
    Streamline,
    Conservation,
    Buoyancy,
    BuoyantStabilization,
    Inertia,
    Upwinding,
)
SOLID_TERMS: tuple[type[Term], ...] = (Diffusion, Reactions, Storage, BoundaryExchange)
COMPILED: tuple[type[CompiledTerm], ...] = (CompiledMomentum, CompiledTransport)
