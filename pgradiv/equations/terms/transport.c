/* All that is integrated over the cells for one scalar c, with the test function d. transport.py explains the terms:
 *
 *     (σ (c − anchor) + a·∇c − source, d + τ a·∇d) + κ (∇c, ∇d) − κ (Δc, τ a·∇d) − weight ((p − πp)(c − πc), d)
 *
 * A state has FIELDS fields, with the velocity first and the pressure last. BUOYANT of them drive the flow.
 */
#include "fem/batches.h"

typedef struct {
    const real *shares;                 /* by batch: how much of the stabilization the cell keeps */
    const real *fineness;               /* by batch and map: 1/h² */
    const real (*laplacians)[NODES];    /* by batch and point: Δφ_j, for degree 2 */
    const real (*fluctuations)[NODES];  /* by batch and point, or by point alone if UNIFORM: φ_j − πφ_j */
    const real (*works)[BUOYANT][NODES][NODES]; /* by batch: the buoyancy's potential at node j, for c = φ_n */
    const int64_t *buoyant_fields;
} Tables;

/* What the flow gives the scalar's equation at a point. */
typedef struct {
    real dx, wind[DIM], tau, leak; /* the last is weight (p − πp) */
    const real *fluctuation;
} Carrier;

/* The pressure is less what the stabilization spares. */
INLINE void gather_flow(const Batches *cells, const Tables *tables, int64_t batch, const double *state,
                        const real (*misfits)[NODES], real u[DIM][NODES], real p[1][NODES]) {
    gather(cells, batch, state, DIM, u);
    gather(cells, batch, state + (FIELDS - 1) * cells->node_count, 1, p);
    if (misfits) EACH(j, NODES) p[0][j] += misfits[batch][j];
    EACH(k, BUOYANT) {
        real c[1][NODES];
        gather(cells, batch, state + tables->buoyant_fields[k] * cells->node_count, 1, c);
        EACH(j, NODES) EACH(n, NODES) p[0][j] -= tables->works[batch][k][j][n] * c[0][n];
    }
}

INLINE Carrier carrier_at(const Batches *cells, const Tables *tables, int64_t batch, int point, real u[DIM][NODES],
                          const real p[NODES], double kappa, double weight) {
    Carrier at = {dx_at(cells, batch, point)};
    UNROLLED(a, DIM) at.wind[a] = value_at(cells, point, u[a]);
    real squares = {0}, sum = {0};
    UNROLLED(r, DIM) {
        real along = dot(cells->inverse[map_of(cells, batch, point)][r], at.wind);
        squares += along * along;
        sum += along;
    }
    real convective = DEGREE * DEGREE * (SIMPLEX ? (squares + sum * sum) / 2 : squares); /* |a|²/h² */
    real diffusive = 12 * kappa * tables->fineness[map_of(cells, batch, point)];
    at.tau = 1 / square_root(4 * convective + diffusive * diffusive);
    at.fluctuation = tables->fluctuations[UNIFORM ? point : batch * POINTS + point];
    UNROLLED(j, NODES) at.leak += at.fluctuation[j] * p[j];
    at.leak *= weight * tables->shares[batch];
    return at;
}

int64_t add_residual(const Batches *cells, const Tables *tables, const double *state, const real (*misfits)[NODES],
                     int64_t field, double sigma, double kappa, double weight, const double *anchor,
                     const real *sources, double *residual) {
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[DIM][NODES], p[1][NODES], c[1][NODES], rate[1][NODES], moments[1][NODES] = {0};
        gather_flow(cells, tables, batch, state, misfits, u, p);
        gather(cells, batch, state + field * cells->node_count, 1, c);
        gather(cells, batch, anchor, 1, rate);
        EACH(j, NODES) rate[0][j] = sigma * (c[0][j] - rate[0][j]);
        EACH(slope, SLOPES) {
            real gradient[1][DIM], flux[DIM] = {0};
            gradient_at(cells, batch, slope, c, 1, gradient);
            UNROLLED(k, POINTS / SLOPES) {
                int point = slope + k;
                Carrier at = carrier_at(cells, tables, batch, point, u, p[0], kappa, weight);
                real change = value_at(cells, point, rate[0]) + dot(at.wind, gradient[0]), rough = {0};
                if (sources) change -= sources[batch * POINTS + point];
                real strong = change;
                UNROLLED(j, NODES) {
                    rough += at.fluctuation[j] * c[0][j];
                    if (DEGREE > 1) strong -= kappa * tables->laplacians[batch * POINTS + point][j] * c[0][j];
                }
                test_with_basis(cells, point, (change - at.leak * rough) * at.dx, moments[0]);
                UNROLLED(a, DIM) flux[a] += (kappa * gradient[0][a] + at.tau * strong * at.wind[a]) * at.dx;
            }
            test_with_gradients(cells, batch, slope, flux, moments[0]);
        }
        scatter(cells, batch, moments, 1, residual);
    }
    return 0;
}

/* The derivative by c, with the flow held fixed. `blocks` points at its place in the first of the matrix's blocks,
 * which are `stride` apart. */
int64_t add_jacobian(const Batches *cells, const Tables *tables, const double *state, const real (*misfits)[NODES],
                     double sigma, double kappa, double weight, double scale, const Entries *entries, float *blocks,
                     int64_t stride) {
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[DIM][NODES], p[1][NODES], matrix[NODES][NODES] = {0}, slopes[NODES][DIM];
        gather_flow(cells, tables, batch, state, misfits, u, p);
        EACH(point, POINTS) {
            Carrier at = carrier_at(cells, tables, batch, point, u, p[0], kappa, weight);
            if (point < SLOPES) basis_gradients_at(cells, batch, point, slopes);
            real along[NODES], galerkin[NODES], streamline[NODES];
            EACH(j, NODES) {
                along[j] = dot(at.wind, slopes[j]);
                real strong = sigma * cells->basis[point][j] + along[j];
                galerkin[j] = (strong - at.leak * at.fluctuation[j]) * at.dx;
                if (DEGREE > 1) strong -= kappa * tables->laplacians[batch * POINTS + point][j];
                streamline[j] = at.tau * strong * at.dx;
            }
            EACH(i, NODES) UNROLLED(j, NODES)
                matrix[i][j] += cells->basis[point][i] * galerkin[j] + along[i] * streamline[j] +
                                kappa * at.dx * dot(slopes[i], slopes[j]);
        }
        EACH(i, NODES) EACH(j, NODES) EACH(lane, LANES)
            blocks[stride * entries[batch][i][j][lane]] += scale * matrix[i][j][lane];
    }
    return 0;
}

/* The derivative by the flow, if that is steady. The wind is in the convection, in τ and in the test function.
 * The pressure is in the last term, and so are the buoyant scalars, as the stabilization spares their work.
 * `scales` and `blocks` point at the scalar's row in the first column. */
int64_t add_flow_jacobian(const Batches *cells, const Tables *tables, const double *state,
                          const real (*misfits)[NODES], int64_t field, double kappa, double weight, const real *sources,
                          const double *scales, const Entries *entries, float (*blocks)[FIELDS][FIELDS]) {
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[DIM][NODES], p[1][NODES], c[1][NODES], matrix[DIM + 1][NODES][NODES] = {0}, slopes[NODES][DIM];
        gather_flow(cells, tables, batch, state, misfits, u, p);
        gather(cells, batch, state + field * cells->node_count, 1, c);
        EACH(point, POINTS) {
            Carrier at = carrier_at(cells, tables, batch, point, u, p[0], kappa, 0);
            const real(*inverse)[DIM] = cells->inverse[map_of(cells, batch, point)];
            real gradient[1][DIM], along[DIM], sum = {0};
            gradient_at(cells, batch, point, c, 1, gradient);
            if (point < SLOPES) basis_gradients_at(cells, batch, point, slopes);
            real strong = dot(at.wind, gradient[0]);
            if (sources) strong -= sources[batch * POINTS + point];
            if (DEGREE > 1) UNROLLED(j, NODES) strong -= kappa * tables->laplacians[batch * POINTS + point][j] * c[0][j];
            real rough = {0};
            UNROLLED(j, NODES) rough += weight * tables->shares[batch] * at.fluctuation[j] * c[0][j] * at.dx;
            EACH(i, NODES) UNROLLED(j, NODES) matrix[DIM][i][j] -= rough * cells->basis[point][i] * at.fluctuation[j];
            UNROLLED(r, DIM) sum += along[r] = dot(inverse[r], at.wind);
            UNROLLED(b, DIM) {
                real metric = {0}; /* half the derivative of |a|²/h² */
                UNROLLED(r, DIM) metric += DEGREE * DEGREE * (SIMPLEX ? (along[r] + sum) / 2 : along[r]) * inverse[r][b];
                real streamwise = at.tau * (gradient[0][b] - 4 * at.tau * at.tau * metric * strong);
                EACH(i, NODES) {
                    real test = cells->basis[point][i] * gradient[0][b] + streamwise * dot(at.wind, slopes[i]) +
                                at.tau * strong * slopes[i][b];
                    UNROLLED(j, NODES) matrix[b][i][j] += test * at.dx * cells->basis[point][j];
                }
            }
        }
        EACH(b, DIM + 1 + BUOYANT) EACH(i, NODES) EACH(j, NODES) {
            int64_t column = b < DIM ? b : b == DIM ? FIELDS - 1 : tables->buoyant_fields[b - DIM - 1];
            real value = {0};
            if (b <= DIM) value = matrix[b][i][j];
            else EACH(n, NODES) value -= matrix[DIM][i][n] * tables->works[batch][b - DIM - 1][n][j];
            EACH(lane, LANES) blocks[entries[batch][i][j][lane]][column][0] += scales[column * FIELDS] * value[lane];
        }
    }
    return 0;
}
