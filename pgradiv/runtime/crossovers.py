"""The sizes at which one solver takes over from another, by dimension. Each is where their timings cross."""

import math

# Unknowns, for a steady flow.
MULTIGRID_FROM = {2: 30_000, 3: 6_000}  # on K with a coarser mesh, against MUMPS
AGGREGATES_FROM = {2: 150_000, 3: 10_000}  # on K with aggregates, against MUMPS
MULTIGRID_ON_A_FROM = {2: 1_500_000, 3: 30_000}  # inside P̂, against MUMPS
COARSEST_MESH = {2: 20_000, 3: 6_000}  # a smaller one is cheaper to factor than to smooth
FACTORED_START = {2: 750_000, 3: 15_000}  # a smaller start mesh is factored, as that goes on to correct P̂
REPLICATED_START = {2: 5_000, 3: 2_000}  # against MUMPS, whose messages cost more than such a solve
START_ON_ONE_RANK = {2: 20_000, 3: 6_000}  # against many ranks, or ranks on several hosts
COMPILED_FROM = {2: 60_000, 3: 30_000}  # the kernels, against the seconds that compiling them takes once

# Unknowns, where one factorisation serves many solves: in time, and for stability.
FACTORED_FOR_MANY = {2: 1_500_000, 3: 80_000}  # against multigrid
REPLICATED_FOR_MANY = {2: 120_000, 3: 8_000}  # against MUMPS, on up to this many ranks:
FEW_RANKS = 4
COMPILED_FOR_MODES_FROM = 3_000  # our own LU, against the second that compiling it takes once

# Nodes, for the light preconditioner's coarsest level.
LIGHT_COARSEST = {2: 100_000, 3: 2_000}  # factored completely, against a further level
LIGHT_OWN_FACTORS = {2: 150_000, 3: 10_000}  # each rank factors its own nodes, against MUMPS
LIGHT_INTERFACE = {2: 1800, 3: 800}  # the unknowns that the ranks may then share, in a dense matrix
LIGHT_REPLICATED = {2: 20_000, 3: 2_000}  # every rank factors all of it, against MUMPS

# Nodes, for a scalar matrix.
FACTORED_LAPLACIAN = {2: 2_000_000, 3: 20_000}  # against algebraic multigrid
TWO_LEVEL_LAPLACIAN_FROM = {2: 50_000, 3: 50_000}  # of degree 2, with degree 1 below it
FACTORED_TRANSPORT = {2: 1_000_000, 3: 15_000}  # against incomplete factors
PORD_FROM = {2: 100_000, 3: 3_000}  # MUMPS's ordering with the least fill, against the quicker AMD

# Unknowns. On fewer, a rank's part of a multigrid cycle is mostly messages.
LEAST_FOR_A_RANK = 1_000


def on_ranks(limit: float, ranks: int) -> float:
    """Lower a limit of factorisations for a job on many ranks. Their speed grows only like the root of that
    number, and multigrid's like the number itself, while each rank has enough to do."""
    return min(limit, max(limit * math.sqrt(FEW_RANKS / ranks), LEAST_FOR_A_RANK * ranks))
