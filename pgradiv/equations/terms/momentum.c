/* The residual of the terms that every flow has, in one pass over the cells and without a matrix:
 *
 *     (σ (u − anchor) + u·∇u, v) + ν (∇u, ∇v) + (γ div u − p, div v) − (q, div u)
 *
 * With THINNING, (2ν S(u), S(v)) replaces the viscous term, and ν is given at each point. Round an axis div u
 * has u_r/r too. The velocity has COMPONENTS components, and the first DIM of them carry the flow.
 * A state has FIELDS fields, with the velocity first and the pressure last.
 */
#include "fem/batches.h"

#define RADIAL 1

int64_t add_residual(const Batches *cells, const double *velocity, const double *pressure, const double *anchor,
                     double sigma, double nu, const real *viscosities, double gamma, double *momentum,
                     double *continuity) {
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[COMPONENTS][NODES], p[1][NODES], acceleration[COMPONENTS][NODES];
        real forces[COMPONENTS][NODES] = {0}, sinks[1][NODES] = {0};
        gather(cells, batch, velocity, COMPONENTS, u);
        gather(cells, batch, pressure, 1, p);
        gather(cells, batch, anchor, COMPONENTS, acceleration);
        EACH(j, NODES) UNROLLED(a, COMPONENTS) acceleration[a][j] = sigma * (u[a][j] - acceleration[a][j]);

        /* Points that have the same gradients share the work that needs them. */
        EACH(slope, SLOPES) {
            real gradient[COMPONENTS][DIM], volume = {0}, normal_stress = {0};
            gradient_at(cells, batch, slope, u, COMPONENTS, gradient);
            UNROLLED(k, POINTS / SLOPES) {
                int point = slope + k;
                real dx = dx_at(cells, batch, point), wind[DIM], divergence = {0};
                UNROLLED(a, DIM) wind[a] = value_at(cells, point, u[a]);
                UNROLLED(a, DIM) divergence += gradient[a][a];
                if (REVOLVED) divergence += wind[RADIAL] / cells->radius[batch * POINTS + point];
                real isotropic = (gamma * divergence - value_at(cells, point, p[0])) * dx;
                UNROLLED(a, COMPONENTS) {
                    real force = (value_at(cells, point, acceleration[a]) + dot(wind, gradient[a])) * dx;
                    if (REVOLVED && a == RADIAL) force += isotropic / cells->radius[batch * POINTS + point];
                    test_with_basis(cells, point, force, forces[a]);
                }
                test_with_basis(cells, point, -divergence * dx, sinks[0]);
                volume += dx;
                normal_stress += isotropic;
            }
            real viscous = THINNING ? viscosities[batch * SLOPES + slope] * volume : nu * volume;
            UNROLLED(a, COMPONENTS) {
                real stress[DIM];
                UNROLLED(b, DIM) {
                    stress[b] = viscous * (THINNING ? gradient[a][b] + gradient[b][a] : gradient[a][b]);
                    if (a == b) stress[b] += normal_stress;
                }
                test_with_gradients(cells, batch, slope, stress, forces[a]);
            }
        }
        scatter(cells, batch, forces, COMPONENTS, momentum);
        scatter(cells, batch, sinks, 1, continuity);
    }
    return 0;
}

typedef float single __attribute__((vector_size(4 * LANES)));
typedef float four __attribute__((vector_size(16), aligned(4), may_alias));

/* Rounds each lane to single precision. GCC has the builtin only from version 9. */
INLINE single to_single(real values) {
#if defined(__clang__) || __GNUC__ >= 9
    return __builtin_convertvector(values, single);
#else
    single rounded;
    UNROLLED(lane, LANES) rounded[lane] = values[lane];
    return rounded;
#endif
}

/* Adds one cell's block to the matrix, four values at a time. */
INLINE void add_lane(const single values[FIELDS * FIELDS], int lane, float *target) {
    UNROLLED(k, FIELDS * FIELDS / 4) {
        const single *v = values + 4 * k;
        ((four *)target)[k] += (four){v[0][lane], v[1][lane], v[2][lane], v[3][lane]};
    }
    if (FIELDS % 2) target[FIELDS * FIELDS - 1] += values[FIELDS * FIELDS - 1][lane];
}

/* Adds Newton's or Picard's matrix of the same terms, times scales[column][row], to blocks that are stored column by column.
 * With THINNING, Newton's has (4 ν′/rate S(u):S(δu), S(u):S(v)) too, and `slopes` holds ν′/rate. */
int64_t add_jacobian(const Batches *cells, const double *velocity, double sigma, double nu, const real *viscosities,
                     const real *slopes, double gamma, int64_t is_newton, const double (*scales)[FIELDS], const Entries *entries,
                     float (*blocks)[FIELDS][FIELDS]) {
    /* By point: all that is the same for each pair of basis functions, and then by basis function. */
    struct {
        real dx, viscous, by_rate, gradient[COMPONENTS][DIM];
        real slopes[NODES][DIM], divergences[NODES][DIM], strains[NODES][DIM], carried[NODES];
    } at[POINTS];
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[COMPONENTS][NODES];
        gather(cells, batch, velocity, COMPONENTS, u);
        EACH(point, POINTS) {
            __typeof__(at[0]) *q = at + point;
            int64_t slope = batch * SLOPES + point % SLOPES;
            real wind[DIM];
            UNROLLED(a, DIM) wind[a] = value_at(cells, point, u[a]);
            q->dx = dx_at(cells, batch, point);
            q->viscous = THINNING ? viscosities[slope] * q->dx : nu * q->dx;
            if (THINNING) q->by_rate = (double)is_newton * slopes[slope] * q->dx;
            gradient_at(cells, batch, point, u, COMPONENTS, q->gradient);
            basis_gradients_at(cells, batch, point, q->slopes);
            EACH(j, NODES) {
                q->carried[j] = (sigma * cells->basis[point][j] + dot(wind, q->slopes[j])) * q->dx;
                UNROLLED(a, DIM) {
                    q->divergences[j][a] = q->slopes[j][a];
                    q->strains[j][a] = (real){0}; /* 2 S(u):S(φ_j e_a) */
                    if (THINNING)
                        UNROLLED(b, DIM) q->strains[j][a] += (q->gradient[a][b] + q->gradient[b][a]) * q->slopes[j][b];
                }
                if (REVOLVED) q->divergences[j][RADIAL] += cells->basis[point][j] / cells->radius[batch * POINTS + point];
            }
            if (!is_newton) UNROLLED(a, COMPONENTS) UNROLLED(b, DIM) q->gradient[a][b] = (real){0};
        }
        EACH(i, NODES) EACH(j, NODES) {
            real block[FIELDS][FIELDS] = {0}, diagonal = {0};
            EACH(point, POINTS) {
                __typeof__(at[0]) *q = at + point;
                real test = cells->basis[point][i] * q->dx, trial = cells->basis[point][j] * q->dx;
                diagonal += cells->basis[point][i] * q->carried[j] + q->viscous * dot(q->slopes[i], q->slopes[j]);
                UNROLLED(b, DIM) {
                    UNROLLED(a, COMPONENTS) block[b][a] += test * cells->basis[point][j] * q->gradient[a][b];
                    UNROLLED(a, DIM) {
                        block[b][a] += gamma * q->dx * q->divergences[j][b] * q->divergences[i][a];
                        if (THINNING)
                            block[b][a] += q->viscous * q->slopes[i][b] * q->slopes[j][a] +
                                           q->by_rate * q->strains[j][b] * q->strains[i][a];
                    }
                    block[FIELDS - 1][b] -= trial * q->divergences[i][b];
                    block[b][FIELDS - 1] -= test * q->divergences[j][b];
                }
            }
            UNROLLED(a, COMPONENTS) block[a][a] += diagonal;
            single rounded[FIELDS * FIELDS];
            UNROLLED(c, FIELDS) UNROLLED(r, FIELDS) rounded[c * FIELDS + r] = to_single(block[c][r] * scales[c][r]);
            UNROLLED(lane, LANES) add_lane(rounded, lane, blocks[entries[batch][i][j][lane]][0]);
        }
    }
    return 0;
}

#if THINNING
/* sqrt(2 S:S), by batch and slope. */
int64_t shear_rates(const Batches *cells, const double *velocity, real *rates) {
    for (int64_t batch = 0; batch < cells->count; batch++) {
        real u[DIM][NODES];
        gather(cells, batch, velocity, DIM, u);
        EACH(slope, SLOPES) {
            real gradient[DIM][DIM], squares = {0};
            gradient_at(cells, batch, slope, u, DIM, gradient);
            UNROLLED(a, DIM) UNROLLED(b, DIM) {
                real twice = gradient[a][b] + gradient[b][a];
                squares += twice * twice;
            }
            rates[batch * SLOPES + slope] = square_root(squares / 2);
        }
    }
    return 0;
}
#endif
