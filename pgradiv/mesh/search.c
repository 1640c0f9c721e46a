/* Finding the cells that hold points, and following lines through them. search.py lays out the data.
 *
 * The constants are the DIM of space, and the BRANCHES of each box in a tree.
 */
#include <math.h>
#include <stdint.h>

#define EACH(i, count) for (int64_t i = 0; i < (count); i++)
#define MOST_NODES 27
#define NEWTON_TOLERANCE 1e-8 /* in reference coordinates */

typedef struct {
    int64_t count, is_pyramid;
    const int64_t (*powers)[DIM]; /* of each monomial */
    const double *coefficients;   /* by monomial and node */
} Basis;

/* The cells of one shape. The tree's levels follow one another from its root, and its last has a box for each cell. */
typedef struct {
    const Basis *geometry;
    const double (*points)[DIM], *centre;
    int64_t sides;
    const double (*normals)[DIM], *offsets;
    int64_t levels;
    const int64_t *starts;
    const double (*low)[DIM], (*high)[DIM];
} Block;

typedef struct {
    int64_t block, cell;
    double outside, reference[DIM];
} Place;

static double power(double x, int64_t exponent) { return exponent <= 0 ? 1 : exponent == 1 ? x : x * x; }

/* values[m][a] is monomial m's derivative along a, and values[m][DIM] its value. shapes.py defines them. */
static void monomials(const Basis *basis, const double *x, double values[][DIM + 1]) {
    EACH(m, basis->count) {
        const int64_t *p = basis->powers[m];
#if DIM == 3
        if (basis->is_pyramid) {
            double w = 1 - x[2], xi = fabs(w) > 1e-12 ? x[0] / w : 0.5, eta = fabs(w) > 1e-12 ? x[1] / w : 0.5;
            values[m][0] = p[0] * power(xi, p[0] - 1) * power(eta, p[1]) * power(w, p[2] - 1);
            values[m][1] = p[1] * power(xi, p[0]) * power(eta, p[1] - 1) * power(w, p[2] - 1);
            values[m][2] = (p[0] + p[1] - p[2]) * power(xi, p[0]) * power(eta, p[1]) * power(w, p[2] - 1);
            values[m][3] = power(xi, p[0]) * power(eta, p[1]) * power(w, p[2]);
            continue;
        }
#endif
        EACH(a, DIM + 1) {
            values[m][a] = a < DIM ? p[a] : 1;
            EACH(b, DIM) values[m][a] *= power(x[b], p[b] - (a == b));
        }
    }
}

/* Solves by Cramer's rule. The right side is the last column. */
static void solve(double s[DIM][DIM + 1], double *x) {
#if DIM == 2
#define DETERMINANT(a, b, c) (s[0][a] * s[1][b] - s[0][b] * s[1][a])
#else
#define MINOR(b, c) (s[1][b] * s[2][c] - s[1][c] * s[2][b])
#define DETERMINANT(a, b, c) (s[0][a] * MINOR(b, c) - s[0][b] * MINOR(a, c) + s[0][c] * MINOR(a, b))
#endif
    EACH(k, DIM) x[k] = DETERMINANT(k == 0 ? DIM : 0, k == 1 ? DIM : 1, k == 2 ? DIM : 2) / DETERMINANT(0, 1, 2);
}

/* Finds the reference coordinates by Newton's method. The cell becomes `best` if the point is less far outside it. */
static void try_cell(const Block *const *blocks, int64_t index, int64_t cell, const double *point, Place *best) {
    const Block *block = blocks[index];
    int64_t count = block->geometry->count;
    double map[MOST_NODES][DIM], values[MOST_NODES][DIM + 1];
    EACH(m, count) EACH(a, DIM) {
        map[m][a] = 0;
        EACH(j, count) map[m][a] += block->geometry->coefficients[m * count + j] * (block->points[cell * count + j][a] - point[a]);
    }
    Place here = {index, cell};
    EACH(a, DIM) here.reference[a] = block->centre[a];
    EACH(iteration, 30) {
        double system[DIM][DIM + 1] = {{0}}, step[DIM], longest = 0;
        monomials(block->geometry, here.reference, values);
        EACH(m, count) EACH(a, DIM) EACH(r, DIM + 1) system[a][r] += map[m][a] * values[m][r];
        solve(system, step);
        EACH(a, DIM) {
            if (!isfinite(step[a])) return;
            here.reference[a] -= step[a], longest = fmax(longest, fabs(step[a]));
        }
        here.outside = -INFINITY;
        EACH(side, block->sides) {
            double beyond = -block->offsets[side];
            EACH(a, DIM) beyond += block->normals[side][a] * here.reference[a];
            here.outside = fmax(here.outside, beyond);
        }
        if (longest < NEWTON_TOLERANCE && here.outside < best->outside) *best = here;
        if (longest < NEWTON_TOLERANCE || here.outside >= 1) return;
    }
}

/* It stops at the first cell that has the point inside it. */
static void try_box(const Block *const *blocks, int64_t index, int64_t level, int64_t box, const double *point, Place *best) {
    const Block *block = blocks[index];
    int64_t row = block->starts[level] + box;
    if (row >= block->starts[level + 1] || best->outside < 0) return;
    EACH(a, DIM) if (!(block->low[row][a] <= point[a] && point[a] <= block->high[row][a])) return;
    if (level == block->levels - 1) try_cell(blocks, index, box, point, best);
    else EACH(child, BRANCHES) try_box(blocks, index, level + 1, box * BRANCHES + child, point, best);
}

/* The block is −1 if no cell has the point. `near` is the last point's place, which is tried first. */
static Place find(const Block *const *blocks, int64_t count, double slack, const double *point, Place near) {
    Place best = {-1, 0, slack};
    if (near.block >= 0) try_box(blocks, near.block, blocks[near.block]->levels - 1, near.cell, point, &best);
    EACH(index, count) try_box(blocks, index, 0, 0, point, &best);
    return best;
}

int64_t locate(const Block *const *blocks, int64_t block_count, double slack, int64_t count, const double (*points)[DIM],
               int64_t *block, int64_t *cell, double (*reference)[DIM]) {
    Place place = {-1};
    EACH(k, count) {
        place = find(blocks, block_count, slack, points[k], place);
        block[k] = place.block, cell[k] = place.cell;
        EACH(a, DIM) reference[k][a] = place.reference[a];
    }
    return 0;
}

/* A field's basis in one block, and its cells' nodes. */
typedef struct {
    const Basis *basis;
    const int64_t *nodes;
} Elements;

/* A row of the array that streamlines.py passes. */
typedef struct {
    double point[DIM], direction[DIM], step, count;
} Line;

/* Moves each line on by the midpoint rule, for as long as it stays in these cells, and records its points and speeds. */
int64_t follow(const Block *const *blocks, int64_t block_count, double slack, const Elements *const *elements,
               const double (*velocity)[DIM], int64_t count, Line *lines, double longest_step, int64_t room,
               double (*rows)[DIM + 1]) {
    EACH(k, count) {
        Line *line = lines + k;
        for (Place place = {-1}; line->step > 0 && line->count < room;) {
            double middle[DIM], u[DIM] = {0}, values[MOST_NODES][DIM + 1], speed = 0;
            EACH(a, DIM) middle[a] = line->point[a] + line->step / 2 * line->direction[a];
            place = find(blocks, block_count, slack, middle, place);
            if (place.block < 0) break;
            const Basis *basis = elements[place.block]->basis;
            const int64_t *nodes = elements[place.block]->nodes + place.cell * basis->count;
            monomials(basis, place.reference, values);
            EACH(m, basis->count) EACH(j, basis->count) EACH(a, DIM)
                u[a] += values[m][DIM] * basis->coefficients[m * basis->count + j] * velocity[nodes[j]][a];
            EACH(a, DIM) speed = hypot(speed, u[a]);
            if (!(speed > 0)) break;
            double *row = rows[k * room + (int64_t)line->count++];
            EACH(a, DIM) row[a] = line->point[a] += line->step * (line->direction[a] = u[a] / speed);
            row[DIM] = speed, line->step = fmin(1.5 * line->step, longest_step);
        }
    }
    return 0;
}
