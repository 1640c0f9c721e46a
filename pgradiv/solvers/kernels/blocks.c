/* Sparse matrices of B × B blocks: products, and incomplete or complete LU factors.
 *
 * Their speed is that of the memory, so single precision doubles it. That is accurate enough for a preconditioner.
 * BYTES is the size of a number.
 * A block is stored column by column. A column or a whole block is loaded as one vector, whose last lanes then hold
 * its neighbours and are never stored. So every array of numbers has WIDTH² spare ones at its end.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define WIDTH (B == 1 ? 1 : B <= 4 ? 4 : B <= 8 ? 8 : 16)
#if BYTES == 4
typedef float number;
#else
typedef double number;
#endif
typedef number column __attribute__((vector_size(BYTES * WIDTH), aligned(BYTES), may_alias));
typedef number whole __attribute__((vector_size(BYTES * WIDTH * WIDTH), aligned(BYTES), may_alias));
typedef number block[B][B];

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))

/* Fill decays exponentially at short time steps, and x86 is a hundred times slower on subnormal numbers. */
#ifdef __SSE2__
#define FLUSH_TO_ZERO unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_MODE __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_TO_ZERO
#define RESTORE_MODE
#endif

INLINE column load(const number *x) { return *(const column *)x; }
INLINE void store(number *x, column value) { EACH(i, B) x[i] = value[i]; }

INLINE column times(const block matrix, const number *x) {
    column sum = load(matrix[0]) * x[0];
    EACH(c, B - 1) sum += load(matrix[c + 1]) * x[c + 1];
    return sum;
}

/* The product of the entries from `first` to `stop` with x. */
INLINE column row_times(const block *values, const int32_t *columns, int64_t first, int64_t stop, const number *x) {
    column sum = {0};
    for (int64_t e = first; e < stop; e++) {
        __builtin_prefetch((const char *)values[e] + 2048);
        sum += times(values[e], x + B * (int64_t)columns[e]);
    }
    return sum;
}

/* y = A x. */
int64_t multiply(int64_t n, const int64_t *starts, const int32_t *columns, const block *values, const number *x, number *y) {
    FLUSH_TO_ZERO;
    for (int64_t i = 0; i < n; i++) store(y + B * i, row_times(values, columns, starts[i], starts[i + 1], x));
    RESTORE_MODE;
    return 0;
}

typedef struct {
    const int32_t *starts, *columns;
    const number *values;
} Weights;

/* y = W x, for n rows of single weights. */
int64_t apply_weights(int64_t n, const Weights *w, const number *x, number *y) {
    for (int64_t i = 0; i < n; i++) {
        column sum = {0};
        for (int64_t e = w->starts[i]; e < w->starts[i + 1]; e++) sum += w->values[e] * load(x + B * (int64_t)w->columns[e]);
        store(y + B * i, sum);
    }
    return 0;
}

/* The coarse matrix R A P, whose pattern is given. `places` is for work. */
int64_t galerkin_product(int64_t n, const Weights *restriction, const int64_t *starts, const int32_t *columns,
                         const number (*values)[B * B], const Weights *prolongation, const int64_t *coarse_starts,
                         const int32_t *coarse_columns, number (*restrict coarse)[B * B], int64_t *places) {
    int64_t longest = 1;
    for (int64_t row = 0; row < n; row++)
        if (coarse_starts[row + 1] - coarse_starts[row] > longest) longest = coarse_starts[row + 1] - coarse_starts[row];
    whole *sums = malloc(longest * sizeof(whole));
    if (!sums) return 0;
    for (int64_t row = 0; row < n; row++) {
        int64_t first = coarse_starts[row], count = coarse_starts[row + 1] - first;
        for (int64_t e = 0; e < count; e++) places[coarse_columns[first + e]] = e, sums[e] = (whole){0};
        for (int64_t r = restriction->starts[row]; r < restriction->starts[row + 1]; r++) {
            int32_t i = restriction->columns[r];
            for (int64_t e = starts[i]; e < starts[i + 1]; e++) {
                whole part = restriction->values[r] * *(const whole *)values[e];
                for (int64_t p = prolongation->starts[columns[e]]; p < prolongation->starts[columns[e] + 1]; p++)
                    sums[places[prolongation->columns[p]]] += prolongation->values[p] * part;
            }
        }
        for (int64_t e = 0; e < count; e++) memcpy(coarse[first + e], sums + e, sizeof(block));
    }
    free(sums);
    return 1;
}

/* The pattern with its rows and columns in a new order, and sorted. It is symmetric, so reading it by columns sorts it.
 * `sources` gets the old place of each entry. `next` holds the new rows' starts, and ends with their stops. */
int64_t reorder(int64_t n, const int64_t *starts, const int32_t *columns, const int64_t *order, const int64_t *place,
                int64_t *next, int32_t *new_columns, int32_t *sources) {
    for (int64_t j = 0; j < n; j++)
        for (int64_t e = starts[order[j]]; e < starts[order[j] + 1]; e++) new_columns[next[place[columns[e]]]++] = j;
    int32_t *entry_of = malloc((n + 1) * sizeof *entry_of);
    if (!entry_of) return 0;
    for (int64_t i = 0, new = 0; i < n; i++) {
        for (int64_t e = starts[order[i]]; e < starts[order[i] + 1]; e++) entry_of[place[columns[e]]] = e;
        for (; new < next[i]; new++) sources[new] = entry_of[new_columns[new]];
    }
    free(entry_of);
    return 1;
}

/* The pattern of the factors with fill up to a level, row by row, with sorted columns. Only the first `pivots`
 * rows are eliminated with. `middles` gets each row's first entry beyond L. Returns the number of entries, or −1
 * if they are more than `capacity`. */
int64_t find_fill(int64_t n, int64_t pivots, const int64_t *starts, const int32_t *columns, int64_t most_level,
                  int64_t capacity, int64_t *new_starts, int64_t *middles, int32_t *new_columns, int32_t *levels,
                  int32_t *next, int32_t *level_of) {
    int64_t count = new_starts[0] = 0;
    for (int64_t i = 0; i < n; i++) {
        /* The row is a linked list of its columns, which ends with n. */
        int32_t head = columns[starts[i]], limit = i < pivots ? i : pivots;
        for (int64_t e = starts[i]; e < starts[i + 1]; e++) {
            next[columns[e]] = e + 1 < starts[i + 1] ? columns[e + 1] : n;
            level_of[columns[e]] = 0;
        }
        for (int32_t k = head; k < limit; k = next[k]) {
            if (level_of[k] >= most_level) continue;
            int32_t before = k;
            for (int64_t e = middles[k] + 1; e < new_starts[k + 1]; e++) {
                int32_t j = new_columns[e], level = level_of[k] + levels[e] + 1;
                if (level > most_level) continue;
                while (next[before] < j) before = next[before];
                if (next[before] != j) {
                    next[j] = next[before];
                    next[before] = j;
                    level_of[j] = level;
                } else if (level < level_of[j]) {
                    level_of[j] = level;
                }
                before = j;
            }
        }
        middles[i] = count;
        for (int32_t j = head; j < n; j = next[j]) {
            if (count == capacity) return -1;
            new_columns[count] = j;
            levels[count++] = level_of[j];
            if (j < limit) middles[i] = count;
        }
        new_starts[i + 1] = count;
    }
    return count;
}

/* Deals that pattern's columns out to L, and to U from its last row to its first. */
int64_t split_pattern(int64_t n, const int64_t *starts, const int64_t *middles, const int32_t *columns, int32_t *lower,
                      int32_t *upper) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t e = starts[i]; e < middles[i]; e++) *lower++ = columns[e];
    for (int64_t i = n - 1; i >= 0; i--)
        for (int64_t e = middles[i]; e < starts[i + 1]; e++) *upper++ = columns[e];
    return 0;
}

/* In place, by Gauss and Jordan's method with pivoting. Returns whether the block is regular. */
static int invert(block matrix) {
    double work[B][2 * B];
    EACH(r, B) EACH(c, B) work[r][c] = matrix[r][c], work[r][B + c] = r == c;
    for (int k = 0; k < B; k++) {
        int best = k;
        for (int r = k + 1; r < B; r++)
            if (fabs(work[r][k]) > fabs(work[best][k])) best = r;
        if (!(fabs(work[best][k]) > 1e-30 && fabs(work[best][k]) < 1e30)) return 0;
        double scale = 1 / work[best][k];
        EACH(c, 2 * B) {
            double value = work[best][c] * scale;
            work[best][c] = work[k][c];
            work[k][c] = value;
        }
        for (int r = 0; r < B; r++) {
            double share = r == k ? 0 : work[r][k];
            EACH(c, 2 * B) work[r][c] -= share * work[k][c];
        }
    }
    EACH(r, B) EACH(c, B) matrix[r][c] = work[r][B + c];
    return 1;
}

/* The rows of L, and those of U with the inverse of the diagonal block first. The two are stored apart, and U from
 * its last row to its first, so that a solve reads the memory in one direction. */
typedef struct {
    int64_t n, pivots;
    const int64_t *lower_starts, *upper_starts;
    const int32_t *lower_columns, *upper_columns;
    block *lower, *upper;
} Factors;

#define UPPER_FIRST(f, i) (f)->upper_starts[(f)->n - 1 - (i)]
#define UPPER_STOP(f, i) (f)->upper_starts[(f)->n - (i)]

/* Factors the matrix whose row i has the blocks values[sources[e]] in the columns columns[e]. Beyond `count` they go on
 * in `further`. They may have a `size` over B, and then their first fields count. The rows beyond the pivots are left
 * with their Schur complement in U. Returns whether all pivots are regular. */
int64_t factor(const Factors *f, const int64_t *starts, const int32_t *columns, const int32_t *sources,
               const number *values, int64_t count, const number *further, int64_t size) {
    column(*row)[B] = malloc((f->n + 1) * sizeof *row);
    int32_t *row_of = malloc((f->n + 1) * sizeof *row_of); /* the last row that had an entry in each column */
    int is_regular = row && row_of;
    if (is_regular) memset(row_of, -1, f->n * sizeof *row_of);
    FLUSH_TO_ZERO;
    for (int64_t i = 0; i < f->n && is_regular; i++) {
        for (int64_t e = f->lower_starts[i]; e < f->lower_starts[i + 1]; e++)
            memset(row[f->lower_columns[e]], 0, sizeof *row), row_of[f->lower_columns[e]] = i;
        for (int64_t e = UPPER_FIRST(f, i); e < UPPER_STOP(f, i); e++)
            memset(row[f->upper_columns[e]], 0, sizeof *row), row_of[f->upper_columns[e]] = i;
        for (int64_t e = starts[i]; e < starts[i + 1]; e++) {
            int64_t s = sources[e];
            const number *given = s < count ? values + s * size * size : further + (s - count) * size * size;
            EACH(c, B) row[columns[e]][c] = load(given + c * size);
        }

        for (int64_t e = f->lower_starts[i]; e < f->lower_starts[i + 1]; e++) {
            int32_t k = f->lower_columns[e];
            column multiplier[B] = {0};
            EACH(c, B) EACH(m, B) multiplier[c] += row[k][m] * f->upper[UPPER_FIRST(f, k)][c][m];
            EACH(c, B) store(f->lower[e][c], multiplier[c]);
            for (int64_t g = UPPER_FIRST(f, k) + 1; g < UPPER_STOP(f, k); g++) {
                int32_t j = f->upper_columns[g];
                if (row_of[j] != i) continue;
                EACH(c, B) {
                    column sum = row[j][c];
                    EACH(m, B) sum -= multiplier[m] * f->upper[g][c][m];
                    row[j][c] = sum;
                }
            }
        }
        for (int64_t e = UPPER_FIRST(f, i); e < UPPER_STOP(f, i); e++)
            EACH(c, B) store(f->upper[e][c], row[f->upper_columns[e]][c]);
        if (i < f->pivots) is_regular = invert(f->upper[UPPER_FIRST(f, i)]);
    }
    RESTORE_MODE;
    free(row);
    free(row_of);
    return is_regular;
}

/* x ← L⁻¹ x. */
int64_t solve_lower(const Factors *f, number *x) {
    FLUSH_TO_ZERO;
    for (int64_t i = 0; i < f->n; i++)
        store(x + B * i,
              load(x + B * i) - row_times(f->lower, f->lower_columns, f->lower_starts[i], f->lower_starts[i + 1], x));
    RESTORE_MODE;
    return 0;
}

/* x ← U⁻¹ x, where the rows beyond the pivots hold their solution already. */
int64_t solve_upper(const Factors *f, number *x) {
    FLUSH_TO_ZERO;
    for (int64_t i = f->pivots - 1; i >= 0; i--) {
        int64_t first = UPPER_FIRST(f, i);
        column rest = load(x + B * i) - row_times(f->upper, f->upper_columns, first + 1, UPPER_STOP(f, i), x);
        column solved = {0};
        EACH(c, B) solved += load(f->upper[first][c]) * rest[c];
        store(x + B * i, solved);
    }
    RESTORE_MODE;
    return 0;
}

/* Incomplete factors are rough anyway. Cut to the upper 16 bits of each number, they are read in half the time. */
#if BYTES == 4
typedef uint16_t short_block[B][B] __attribute__((may_alias));
typedef uint16_t short_column __attribute__((vector_size(2 * WIDTH), aligned(2), may_alias));
typedef uint32_t column_bits __attribute__((vector_size(4 * WIDTH)));

static void shorten(block *values, int64_t count) {
    for (int64_t e = 0; e < count; e++) {
        uint32_t bits[B * B];
        uint16_t halves[B * B];
        memcpy(bits, values[e], sizeof bits);
        for (int k = 0; k < B * B; k++) halves[k] = (bits[k] + 0x8000) >> 16;
        memcpy((short_block *)values + e, halves, sizeof halves);
    }
}

/* In place, so that only `solve_short` can use them. `inverses` gets the diagonal blocks in full. */
int64_t shorten_factors(const Factors *f, block *inverses) {
    for (int64_t k = 0; k < f->n; k++) memcpy(inverses[k], f->upper[f->upper_starts[k]], sizeof(block));
    shorten(f->lower, f->lower_starts[f->n]);
    shorten(f->upper, f->upper_starts[f->n]);
    return 0;
}

INLINE column widened(const uint16_t *x) {
#if defined(__SSE2__) && !defined(__clang__) && WIDTH == 4
    typedef short eight __attribute__((vector_size(16)));
    typedef int64_t two __attribute__((vector_size(16)));
    int64_t packed;
    memcpy(&packed, x, sizeof packed);
    return (column)__builtin_ia32_punpcklwd128((eight){0}, (eight)(two){packed, 0});
#else
    column_bits bits;
    EACH(i, WIDTH) bits[i] = (*(const short_column *)x)[i];
    return (column)(bits << 16);
#endif
}

INLINE column short_row_times(const block *values, const int32_t *columns, int64_t first, int64_t stop, const number *x) {
    const short_block *shorts = (const short_block *)values;
    column sum = {0};
    for (int64_t e = first; e < stop; e++) {
        __builtin_prefetch((const char *)shorts[e] + 2048);
        const number *own = x + B * (int64_t)columns[e];
        column part = widened(shorts[e][0]) * own[0];
        EACH(c, B - 1) part += widened(shorts[e][c + 1]) * own[c + 1];
        sum += part;
    }
    return sum;
}

/* x ← U⁻¹ L⁻¹ x. */
int64_t solve_short(const Factors *f, const block *inverses, number *x) {
    FLUSH_TO_ZERO;
    for (int64_t i = 0; i < f->n; i++)
        store(x + B * i,
              load(x + B * i) - short_row_times(f->lower, f->lower_columns, f->lower_starts[i], f->lower_starts[i + 1], x));
    for (int64_t i = f->n - 1; i >= 0; i--) {
        column rest = load(x + B * i) - short_row_times(f->upper, f->upper_columns, UPPER_FIRST(f, i) + 1, UPPER_STOP(f, i), x);
        column solved = {0};
        EACH(c, B) solved += load(inverses[f->n - 1 - i][c]) * rest[c];
        store(x + B * i, solved);
    }
    RESTORE_MODE;
    return 0;
}
#endif

/* Multiplies the blocks of some entries by the projectors of their rows and of their columns, which are symmetric. */
int64_t project_blocks(int64_t count, const int64_t *entries, const int32_t *left, const int32_t *right,
                       const block *projectors, block *values) {
    for (int64_t k = 0; k < count; k++) {
        column half[B];
        EACH(c, B) half[c] = times(projectors[left[k]], values[entries[k]][c]);
        EACH(c, B) {
            column sum = {0};
            EACH(m, B) sum += half[m] * projectors[right[k]][c][m];
            store(values[entries[k]][c], sum);
        }
    }
    return 0;
}

/* The rest is for P̂, where a block's last field is the pressure. */
#if B > 1
int64_t copy_gradient(int64_t count, const block *values, number (*gradient)[B - 1]) {
    for (int64_t e = 0; e < count; e++) EACH(r, B - 1) gradient[e][r] = values[e][B - 1][r];
    return 0;
}

/* y = Bᵀ p. */
int64_t multiply_gradient(int64_t n, const int64_t *starts, const int32_t *columns, const number (*gradient)[B - 1],
                          const number *p, number (*y)[B - 1]) {
    FLUSH_TO_ZERO;
    for (int64_t i = 0; i < n; i++) {
        column sum = {0};
        for (int64_t e = starts[i]; e < starts[i + 1]; e++) sum += load(gradient[e]) * p[columns[e]];
        EACH(r, B - 1) y[i][r] = sum[r];
    }
    RESTORE_MODE;
    return 0;
}
#endif
