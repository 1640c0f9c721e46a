"""The weak form is the sum of these terms. Each stands under its formula, and compiled.py has fast sums."""

from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.buoyancy import Buoyancy, BuoyantStabilization
from pgradiv.equations.terms.compiled import CompiledMomentum, CompiledTerm, CompiledTransport
from pgradiv.equations.terms.convection import Convection
from pgradiv.equations.terms.corners import CornerConservation, CornerPressure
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
from pgradiv.equations.terms.transport import BoundaryExchange, CarriedCapacity, Diffusion, Reactions, Storage
from pgradiv.equations.terms.upwinding import Upwinding

TERMS: tuple[type[Term], ...] = (
    Convection,
    Viscosity,
    GradDiv,
    Incompressibility,
    PressureStabilization,
    CornerPressure,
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
    CarriedCapacity,
    BoundaryExchange,
    Reentry,
    Streamline,
    Conservation,
    CornerConservation,
    Buoyancy,
    BuoyantStabilization,
    Inertia,
    Upwinding,
)
SOLID_TERMS: tuple[type[Term], ...] = (Diffusion, Reactions, Storage, BoundaryExchange)
COMPILED: tuple[type[CompiledTerm], ...] = (CompiledMomentum, CompiledTransport)
