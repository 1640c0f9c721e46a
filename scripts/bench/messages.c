/* Counts a process's collective operations and sent messages. It is preloaded, and MPI's profiling names do the work. */
#include <mpi.h>

long counts[2]; /* collectives among several ranks, and messages */

static void collective(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    counts[0] += size > 1;
}

#define COLLECTIVE(name, parameters, arguments) \
    int MPI_##name parameters { collective(c); return PMPI_##name arguments; }
#define SEND(name, parameters, arguments) \
    int MPI_##name parameters { counts[1]++; return PMPI_##name arguments; }
typedef MPI_Datatype Type;

COLLECTIVE(Allreduce, (const void *s, void *r, int n, Type t, MPI_Op o, MPI_Comm c), (s, r, n, t, o, c))
COLLECTIVE(Iallreduce, (const void *s, void *r, int n, Type t, MPI_Op o, MPI_Comm c, MPI_Request *q), (s, r, n, t, o, c, q))
COLLECTIVE(Reduce, (const void *s, void *r, int n, Type t, MPI_Op o, int k, MPI_Comm c), (s, r, n, t, o, k, c))
COLLECTIVE(Bcast, (void *s, int n, Type t, int k, MPI_Comm c), (s, n, t, k, c))
COLLECTIVE(Barrier, (MPI_Comm c), (c))
COLLECTIVE(Allgather, (const void *s, int n, Type t, void *r, int m, Type u, MPI_Comm c), (s, n, t, r, m, u, c))
COLLECTIVE(Alltoall, (const void *s, int n, Type t, void *r, int m, Type u, MPI_Comm c), (s, n, t, r, m, u, c))
COLLECTIVE(Gather, (const void *s, int n, Type t, void *r, int m, Type u, int k, MPI_Comm c), (s, n, t, r, m, u, k, c))
COLLECTIVE(Allgatherv, (const void *s, int n, Type t, void *r, const int *m, const int *d, Type u, MPI_Comm c),
           (s, n, t, r, m, d, u, c))
SEND(Send, (const void *s, int n, Type t, int k, int g, MPI_Comm c), (s, n, t, k, g, c))
SEND(Isend, (const void *s, int n, Type t, int k, int g, MPI_Comm c, MPI_Request *q), (s, n, t, k, g, c, q))

/* PETSc starts a persistent receive for each persistent send, so those count half. */
long started;
int MPI_Start(MPI_Request *q) { started++; return PMPI_Start(q); }
int MPI_Startall(int n, MPI_Request *q) { started += n; return PMPI_Startall(n, q); }
