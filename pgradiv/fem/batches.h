/* What the kernels that integrate over cells share. batches.py lays out their data.
 *
 * A batch is LANES cells, and a `real` holds one number for each of them. So a formula that is written for one
 * cell runs on all lanes of the processor's vector unit at once.
 *
 * The constants are a cell's DIM, NODES and POINTS; UNIFORM, if all cells are affine images of the reference cell;
 * SLOPES, the number of points whose gradients differ, which is 1 on uniform simplices of degree 1 and else POINTS;
 * and REVOLVED, for an axisymmetric flow.
 */
#include <math.h>
#include <stdint.h>

typedef double real __attribute__((vector_size(8 * LANES), aligned(8)));

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 9") EACH(i, count)
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t count;      /* of batches */
    int64_t node_count; /* the length of one field in a nodal array */
    const int32_t (*nodes)[NODES][LANES];
    const real (*inverse)[DIM][DIM]; /* by batch and map: the derivative of reference coordinate r along a */
    const real *volume;              /* by batch and map: dx over the point's weight */
    const real *radius;              /* by batch and point */
    const double *weights;
    const double (*basis)[NODES];
    const double (*gradients)[NODES][DIM];
} Batches;

/* For one batch: the matrix's entry for each cell's nodes i and j. */
typedef int32_t Entries[NODES][NODES][LANES];

/* A uniform cell has one map for all its points. */
INLINE int64_t map_of(const Batches *cells, int64_t batch, int point) {
    return UNIFORM ? batch : batch * POINTS + point;
}

INLINE real dx_at(const Batches *cells, int64_t batch, int point) {
    return cells->volume[map_of(cells, batch, point)] * cells->weights[point];
}

/* Nodal arrays hold one field after the other. */
INLINE void gather(const Batches *cells, int64_t batch, const double *nodal, int fields, real at_nodes[][NODES]) {
    EACH(j, NODES) {
        const int32_t *n = cells->nodes[batch][j];
        UNROLLED(f, fields) {
            const double *x = nodal + f * cells->node_count;
#if LANES == 8
            at_nodes[f][j] = (real){x[n[0]], x[n[1]], x[n[2]], x[n[3]], x[n[4]], x[n[5]], x[n[6]], x[n[7]]};
#else
            at_nodes[f][j] = (real){x[n[0]], x[n[1]], x[n[2]], x[n[3]]};
#endif
        }
    }
}

INLINE void scatter(const Batches *cells, int64_t batch, real at_nodes[][NODES], int fields, double *nodal) {
    EACH(j, NODES) EACH(lane, LANES) {
        double *x = nodal + cells->nodes[batch][j][lane];
        UNROLLED(f, fields) x[f * cells->node_count] += at_nodes[f][j][lane];
    }
}

INLINE real value_at(const Batches *cells, int point, const real at_nodes[NODES]) {
    real value = {0};
    UNROLLED(j, NODES) value += cells->basis[point][j] * at_nodes[j];
    return value;
}

/* gradient[f][a] is the derivative of field f along a. */
INLINE void gradient_at(const Batches *cells, int64_t batch, int point, real at_nodes[][NODES], int fields,
                        real gradient[][DIM]) {
    const real(*inverse)[DIM] = cells->inverse[map_of(cells, batch, point)];
    UNROLLED(f, fields) {
        real reference[DIM] = {0};
        UNROLLED(j, NODES) UNROLLED(r, DIM) reference[r] += cells->gradients[point][j][r] * at_nodes[f][j];
        UNROLLED(a, DIM) {
            gradient[f][a] = reference[0] * inverse[0][a];
            UNROLLED(r, DIM - 1) gradient[f][a] += reference[r + 1] * inverse[r + 1][a];
        }
    }
}

/* slopes[j][a] is the derivative of basis function j along a. */
INLINE void basis_gradients_at(const Batches *cells, int64_t batch, int point, real slopes[NODES][DIM]) {
    const real(*inverse)[DIM] = cells->inverse[map_of(cells, batch, point)];
    EACH(j, NODES) UNROLLED(a, DIM) {
        slopes[j][a] = (real){0};
        UNROLLED(r, DIM) slopes[j][a] += cells->gradients[point][j][r] * inverse[r][a];
    }
}

/* Adds density φ_i. */
INLINE void test_with_basis(const Batches *cells, int point, real density, real moments[NODES]) {
    UNROLLED(i, NODES) moments[i] += cells->basis[point][i] * density;
}

/* Adds flux·∇φ_i. */
INLINE void test_with_gradients(const Batches *cells, int64_t batch, int point, const real flux[DIM],
                                real moments[NODES]) {
    const real(*inverse)[DIM] = cells->inverse[map_of(cells, batch, point)];
    real reference[DIM] = {0};
    UNROLLED(r, DIM) UNROLLED(a, DIM) reference[r] += inverse[r][a] * flux[a];
    UNROLLED(i, NODES) UNROLLED(r, DIM) moments[i] += cells->gradients[point][i][r] * reference[r];
}

INLINE real dot(const real left[DIM], const real right[DIM]) {
    real sum = left[0] * right[0];
    UNROLLED(a, DIM - 1) sum += left[a + 1] * right[a + 1];
    return sum;
}

INLINE real square_root(real x) {
    EACH(lane, LANES) x[lane] = sqrt(x[lane]);
    return x;
}
