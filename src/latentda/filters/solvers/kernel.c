/* The local ensemble transform: tapers, each node's weights, and their interpolation onto the state.
 *
 * backends.py calls these three functions, and holds the same computations in NumPy. None keeps any state, so threads
 * may call them at once. Each returns 0, or 1 if memory is short. Arrays are in C order unless their steps are given.
 */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __SSE__
#include <xmmintrin.h>
#endif

#ifdef __AVX512F__
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif

/* So many observations, or entries of the state, are copied together into the processor's cache. */
enum { OBSERVATIONS = 48, ENTRIES = 512 };
/* With fewer observations in reach, single precision would save nothing. */
enum { FEWEST_FOR_SINGLES = 128 };
/* So many shifted inverses are summed, or pivots swept out, at once. It divides the number of the former. */
enum { TERMS = 4 };

typedef int64_t idx;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
/* A vector of the same size holds twice as many floats. */
typedef float singles __attribute__((vector_size(8 * LANES), aligned(4), may_alias));

#define AT(pointer) (*(vec *)(pointer))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define SIMD _Pragma("omp simd")
/* This keeps a vector in a register. The compiler would load it again for each use, and loads are the bottleneck. */
#ifdef __AVX__
#define HOLD(vector) __asm__("" : "+v"(vector))
#else
#define HOLD(vector)
#endif
/* A symmetric matrix is stored as its lower triangle, row after row. */
#define ROW(matrix, i) ((matrix) + (i) * ((i) + 1) / 2)
#define ENTRY(matrix, i, j) ((j) <= (i) ? ROW(matrix, i) + (j) : ROW(matrix, j) + (i))

INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE idx padded(idx count) { return (count + LANES - 1) / LANES * LANES; }
INLINE idx padded_singles(idx count) { return 2 * padded((count + 1) / 2); }
static void *allocate(idx doubles) { return aligned_alloc(sizeof(vec), padded(doubles + 1) * sizeof(double)); }

/* c (rows, vectors · LANES) += a (rows, inner) b (inner, vectors · LANES), with all sums held in registers. */
INLINE void multiply(const int rows, const int vectors, idx inner, const double *a, idx a_row, idx a_inner,
                     const double *b, idx b_inner, double *c, idx c_row) {
    vec sum[LANES][4];
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = AT(c + i * c_row + j * LANES);
    for (idx k = 0; k < inner; k++, a += a_inner, b += b_inner) {
        vec row[4];
        UNROLL for (int j = 0; j < vectors; j++) { row[j] = AT(b + j * LANES); HOLD(row[j]); }
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int j = 0; j < vectors; j++) sum[i][j] += a[i * a_row] * row[j];
    }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) AT(c + i * c_row + j * LANES) = sum[i][j];
}

/* Subtract the mean from some values, and return it. Values that all agree become exactly 0. */
INLINE double centre(double *values, idx count) {
    double first = values[0], sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (idx i = 0; i < count; i++) sum += values[i] -= first;
    SIMD for (idx i = 0; i < count; i++) values[i] -= sum / count;
    return first + sum / count;
}

/* ---- Tapers ---- */

/* Fill tapers (node, count) with Gaspari and Cohn's function of the distance from each of the nodes (node, dimension)
 * to each of the points (dimension, count), in that point's half-widths. An open axis has an infinite period. */
int find_tapers(idx nodes, idx count, idx dimensions, const double *positions, const double *points,
                const double *periods, const double *half_widths, double *tapers) {
    for (idx node = 0; node < nodes; node++, tapers += count) {
        memset(tapers, 0, count * sizeof(double));
        for (idx axis = 0; axis < dimensions; axis++) {
            double here = positions[node * dimensions + axis], period = periods[axis];
            SIMD for (idx k = 0; k < count; k++) {
                double gap = fabs(points[axis * count + k] - here);
                gap = gap < period - gap ? gap : period - gap;
                tapers[k] += gap * gap;
            }
        }
        SIMD for (idx k = 0; k < count; k++) {
            double r = sqrt(tapers[k]) / half_widths[k], rest = (2 - r) * (2 - r);
            double inner = 1 + r * r * (-5. / 3 + r * (5. / 8 + r * (1. / 2 - r / 4)));
            double outer = rest * rest * (2 * r * (r + 2) - 1) / (24 * r);
            tapers[k] = r <= 1 ? inner : r < 2 ? outer : 0;
        }
    }
    return 0;
}

/* ---- The weights of each node ----
 *
 * With S the scaled anomalies of H(x), d the scaled mean innovation and ρ a node's tapers, let G = S ρ Sᵀ and
 * b = S ρ d. The node's matrix is W = w 1ᵀ + f(G), with w = (I + G)⁻¹ b and f(G) = Σ c ((σ I + G)⁻¹ − I / σ).
 * Householder reflections make G tridiagonal, where each inverse costs only M² operations, and then take the sum back.
 * The half gain's f(G) = ((I + G)⁻¹ − I) / 2 is one inverse, which elimination gives in a third of that time.
 * Once G is summed, each lane of a vector works on a node of its own.
 */

/* List the indices of the values above 0, and return their number. Runs of 64 are tested at once, as bits. */
INLINE idx list_positive(idx count, const double *values, idx *indices) {
    idx found = 0;
    for (idx start = 0; start < count; start += 64) {
        uint64_t bits = 0, size = least(64, count - start);
        _Pragma("omp simd reduction(| : bits)")
        for (uint64_t k = 0; k < size; k++) bits |= (uint64_t)(values[start + k] > 0) << k;
        for (; bits; bits &= bits - 1) indices[found++] = start + __builtin_ctzll(bits);
    }
    return found;
}

/* Sum G (width, width) on and below its diagonal, and b (width), over the `count` observations that `near` lists. */
static void sum_products(idx width, idx count, const idx *near, const double *taper, const double *scaled,
                         const double *means, double *packed, double *gram, double *pull) {
    for (idx start = 0; start < count; start += OBSERVATIONS) {
        idx size = least(OBSERVATIONS, count - start);
        double innovations[OBSERVATIONS];
        for (idx k = 0; k < size; k++) {
            idx row = near[start + k];
            double root = sqrt(taper[row]);
            innovations[k] = root * means[row];
            for (idx j = 0; j < width; j += LANES) AT(packed + k * width + j) = root * AT(scaled + row * width + j);
        }
        for (idx i = 0; i < width; i += LANES) {
            for (idx j = 0; j < i; j += 2 * LANES)
                multiply(LANES, 2, size, packed + i, 1, width, packed + j, width, gram + i * width + j, width);
            if (i % (2 * LANES) == 0) multiply(LANES, 1, size, packed + i, 1, width, packed + i, width, gram + i * width + i, width);
            multiply(1, 1, size, innovations, 0, 1, packed + i, width, pull + i, 0);
        }
    }
}

/* c (rows, vectors · 2 LANES) += aᵀ b, for floats a (inner, rows) and b (inner, vectors · 2 LANES). */
INLINE void multiply_singles(const int rows, const int vectors, idx inner, const float *a, idx a_inner, const float *b,
                             idx width, double *c) {
    singles sum[LANES][4];
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = (singles){0};
    for (idx k = 0; k < inner; k++, a += a_inner, b += width) {
        singles row[4];
        UNROLL for (int j = 0; j < vectors; j++) { row[j] = ((const singles *)b)[j]; HOLD(row[j]); }
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int j = 0; j < vectors; j++) sum[i][j] += a[i] * row[j];
    }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) {
            singles part = sum[i][j];
            SIMD for (int lane = 0; lane < 2 * LANES; lane++) c[i * width + j * 2 * LANES + lane] += part[lane];
        }
}

/* Do as `sum_products`, twice as fast, with the products of each run of observations summed in single precision. */
static void sum_single_products(idx width, idx count, const idx *near, const double *taper, const float *scaled,
                                const double *means, float *packed, double *gram, double *pull) {
    for (idx start = 0; start < count; start += 2 * OBSERVATIONS) {
        idx size = least(2 * OBSERVATIONS, count - start);
        float innovations[2 * OBSERVATIONS];
        for (idx k = 0; k < size; k++) {
            idx row = near[start + k];
            float root = sqrtf(taper[row]);
            innovations[k] = root * means[row];
            for (idx j = 0; j < width; j += 2 * LANES)
                *(singles *)(packed + k * width + j) = root * *(const singles *)(scaled + row * width + j);
        }
        /* Three vectors at a time. One alone would wait for its own sums, so the last four go as two and two. */
        for (idx i = 0; i < width; i += LANES)
            for (idx j = 0, taken; j <= i; j += 2 * LANES * taken) {
                idx left = (i - j) / (2 * LANES) + 1;
                taken = left == 4 ? 2 : least(left, 3);
                if (taken == 3) multiply_singles(LANES, 3, size, packed + i, width, packed + j, width, gram + i * width + j);
                if (taken == 2) multiply_singles(LANES, 2, size, packed + i, width, packed + j, width, gram + i * width + j);
                if (taken == 1) multiply_singles(LANES, 1, size, packed + i, width, packed + j, width, gram + i * width + j);
            }
        idx j = 0;
        for (; j + 8 * LANES <= width; j += 8 * LANES) multiply_singles(1, 4, size, innovations, 1, packed + j, width, pull + j);
        for (; j < width; j += 2 * LANES) multiply_singles(1, 1, size, innovations, 1, packed + j, width, pull + j);
    }
}

INLINE vec dot(const vec *a, const vec *b, idx count) {
    vec even = {0}, odd = {0};
    for (idx i = 0; i + 1 < count; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return count % 2 ? even + odd + a[count - 1] * b[count - 1] : even + odd;
}

/* x ← H x, for the reflection H = I − v vᵀ. */
INLINE void reflect_vector(vec *x, const vec *v, idx size) {
    vec along = dot(x, v, size);
    for (idx i = 0; i < size; i++) x[i] -= along * v[i];
}

/* Add to y = B v the terms of some rows of the symmetric B, and of the columns that mirror them. */
INLINE void add_rows(const int rows, idx first, const vec *matrix, const vec *restrict v, vec *restrict y) {
    vec sum[4] = {{0}};
    for (idx j = 0; j < first; j++) {
        vec mirrored = y[j];
        UNROLL for (int r = 0; r < rows; r++) {
            vec value = ROW(matrix, first + r)[j];
            sum[r] += value * v[j];
            mirrored += value * v[first + r];
        }
        y[j] = mirrored;
    }
    UNROLL for (int r = 0; r < rows; r++) {
        const vec *row = ROW(matrix, first + r);
        for (idx j = first; j < first + r; j++) sum[r] += row[j] * v[j], y[j] += row[j] * v[first + r];
        y[first + r] = sum[r] + row[first + r] * v[first + r];
    }
}

/* B ← H B H, for the leading block B (size, size) of a symmetric matrix. */
static void reflect_block(vec *matrix, const vec *restrict v, idx size, vec *restrict y) {
    idx i = 0;
    for (; i < size % 4; i++) add_rows(1, i, matrix, v, y);
    for (; i < size; i += 4) add_rows(4, i, matrix, v, y);
    vec half = dot(v, y, size) / 2;
    for (i = 0; i < size; i++) y[i] -= half * v[i];
    for (i = size - 1; i >= 0; i--) {
        vec *row = ROW(matrix, i), own_v = v[i], own_y = y[i];
        for (idx j = 0; j <= i; j++) row[j] = row[j] - own_v * y[j] - own_y * v[j];
    }
}

/* Make G tridiagonal, and reflect b with it. beside[k] joins rows k − 1 and k. Left of its diagonal, row k is left
 * holding the v of the reflection that cleared it. */
static void tridiagonalise(idx members, vec *gram, vec *pull, vec *beside, vec *work) {
    for (idx k = members - 1; k > 1; k--) {
        vec *v = ROW(gram, k), square = dot(v, v, k), length, scale;
        SIMD for (int lane = 0; lane < LANES; lane++) {
            length[lane] = copysign(sqrt(square[lane]), v[k - 1][lane]);
            scale[lane] = square[lane] < 1e-200 ? 0 : 1 / sqrt(square[lane] + length[lane] * v[k - 1][lane]);
        }
        beside[k] = -length;
        v[k - 1] += length;
        for (idx j = 0; j < k; j++) v[j] *= scale;
        reflect_block(gram, v, k, work);
        reflect_vector(pull, v, k);
    }
    beside[0] = (vec){0};
    if (members > 1) beside[1] = ROW(gram, 1)[0];
}

/* Factor each of some σ I + T as L D Lᵀ. Both results have the shape (member, shift): 1 / D, and −L below its diagonal. */
INLINE void factorise(const int count, const double *shifts, idx members, const vec *gram, const vec *beside,
                      vec *inverse, vec *below) {
    vec last[TERMS] = {{0}};
    for (idx i = 0; i < members; i++)
        UNROLL for (int s = 0; s < count; s++) {
            vec ratio = below[i * count + s] = -beside[i] * last[s];
            inverse[i * count + s] = last[s] = 1 / (ROW(gram, i)[i] + shifts[s] + ratio * beside[i]);
        }
}

/* Add some terms of f(T) to `sum`. Left of its diagonal, a row of a tridiagonal's inverse is a running product. */
INLINE void add_inverses(const int count, const double *shifts, const double *factors, idx members, const vec *gram,
                         const vec *beside, vec *sum, vec *work) {
    vec *inverse = work, *below = work + count * members, carried[TERMS] = {{0}};
    factorise(count, shifts, members, gram, beside, inverse, below);
    for (idx i = members - 1; i >= 0; i--) {
        vec *row = ROW(sum, i), value[TERMS];
        UNROLL for (int s = 0; s < count; s++) {
            vec diagonal = inverse[i * count + s] + carried[s];
            carried[s] = below[i * count + s] * below[i * count + s] * diagonal;
            row[i] += factors[s] * (diagonal - 1 / shifts[s]);
            value[s] = factors[s] * diagonal;
        }
        for (idx j = i; j > 0; j--) {
            vec total = row[j - 1];
            UNROLL for (int s = 0; s < count; s++) total += value[s] *= below[j * count + s];
            row[j - 1] = total;
        }
    }
}

/* Turn G and b into f(G) and w. In `sum`, w follows f(G) as one more row, and b arrives there. */
static void solve_lanes(idx members, idx terms, const double *shifts, const double *factors, vec *gram, vec *sum,
                        vec *work) {
    vec *w = ROW(sum, members), *beside = work + 2 * TERMS * members, *inverse = work, *below = work + members;
    tridiagonalise(members, gram, w, beside, work);

    factorise(1, (double[]){1}, members, gram, beside, inverse, below);
    for (idx i = 1; i < members; i++) w[i] += below[i] * w[i - 1];
    for (idx i = 0; i < members; i++) w[i] *= inverse[i];
    for (idx i = members - 1; i > 0; i--) w[i - 1] += below[i] * w[i];

    for (idx s = 0; s < terms; s += TERMS) add_inverses(TERMS, shifts + s, factors + s, members, gram, beside, sum, work);

    for (idx k = 2; k < members; k++) {
        reflect_block(sum, ROW(gram, k), k, work);
        for (idx i = k; i <= members; i++) reflect_vector(ROW(sum, i), ROW(gram, k), k);
    }
}

/* Sweep some pivots from `first` on out of I + G, as Gauss and Jordan do, in one pass over the matrix. Each subtracts
 * c cᵀ / pivot, where c is its column, and then leaves c / pivot in that column and −1 / pivot on the diagonal. */
INLINE void sweep(const int count, idx first, idx members, vec *restrict matrix, vec *restrict work) {
    vec(*column)[count] = (void *)work, (*swept)[count] = column + members + 1, inverse[count];
    for (idx i = 0; i <= members; i++)
        UNROLL for (int p = 0; p < count; p++) swept[i][p] = *ENTRY(matrix, i, first + p);
    UNROLL for (int p = 0; p < count; p++) {
        vec row[count];
        inverse[p] = 1 / (swept[first + p][p] + 1);
        UNROLL for (int q = 0; q < count; q++) row[q] = swept[first + p][q] * inverse[p];
        for (idx i = 0; i <= members; i++) {
            vec own = column[i][p] = swept[i][p];
            UNROLL for (int q = 0; q < count; q++) swept[i][q] = q == p ? own * inverse[p] : swept[i][q] - own * row[q];
        }
        UNROLL for (int q = 0; q < count; q++) swept[first + p][q] = row[q];
        swept[first + p][p] = -inverse[p];
    }
    for (idx i = 0; i <= members; i++) {
        vec *row = ROW(matrix, i), ratio[count];
        UNROLL for (int p = 0; p < count; p++) ratio[p] = column[i][p] * inverse[p];
        for (idx j = 0; j < least(i + 1, members); j++)
            UNROLL for (int p = 0; p < count; p++) row[j] -= ratio[p] * column[j][p];
    }
    for (idx i = 0; i <= members; i++)
        UNROLL for (int p = 0; p < count; p++) *ENTRY(matrix, i, first + p) = swept[i][p];
}

/* Turn G into the half gain's f(G), and b, which follows it as one more row, into w. The sweeps leave −(I + G)⁻¹. */
static void invert_lanes(idx members, vec *matrix, vec *work) {
    idx k = 0;
    for (; k + TERMS <= members; k += TERMS) sweep(TERMS, k, members, matrix, work);
    for (; k < members; k++) sweep(1, k, members, matrix, work);
    for (idx i = 0; i < members; i++)
        for (idx j = 0; j <= i; j++) ROW(matrix, i)[j] = -(ROW(matrix, i)[j] + (double)(i == j)) / 2;
}

/* Fill matrices (node, replicate, member, member) with each node's W.
 *
 * innovations: R^(−1/2) (y − H(x)), shape (replicate, count, member).
 * tapers: Shape (node, count).
 * shifts, factors: σ and c, shape (terms,). With no terms, the anomalies take the half gain.
 * single_trace: A node with many observations forms G in single precision, if its trace is below this.
 * is_skipped: Shape (node, replicate). It is set where forming G would lose too much to rounding, and W is then 0: where
 *     the trace of G is above `mild_trace`, and that trace times its largest term is above `mild_product`.
 */
int solve_nodes(idx replicates, idx nodes, idx count, idx members, idx terms, const double *innovations,
                const double *tapers, const double *shifts, const double *factors, double mild_trace,
                double mild_product, double single_trace, double *matrices, bool *is_skipped) {
    idx width = padded_singles(members), triangle = members * (members + 1) / 2;
    idx vectors = 2 * triangle + (2 * TERMS + 2) * (members + 1);
    vec *gram = allocate(vectors * LANES + (width + 1 + OBSERVATIONS + 2 * count) * width + 2 * count);
    idx *near = allocate(count);
    if (!gram || !near) return free(gram), free(near), 1;
    vec *sum = gram + triangle, *w = sum + triangle, *work = w + members;
    double *one_gram = (double *)(gram + vectors), *one_pull = one_gram + width * width, *packed = one_pull + width;
    double *scaled = packed + OBSERVATIONS * width, *means = scaled + count * width, *squares = means + count;
    float *scaled_singles = (float *)(squares + count);
#ifdef __SSE__
    /* With few observations the running products fall to subnormal numbers, which are slow. Flush those to 0. */
    unsigned control = _mm_getcsr();
    _mm_setcsr(control | _MM_FLUSH_ZERO_ON);
#endif
    for (idx replicate = 0; replicate < replicates; replicate++) {
        double scale = 1 / sqrt(members - 1);
        for (idx k = 0; k < count; k++, innovations += members) {
            double *row = scaled + k * width, square = 0;
            AT(row + width - LANES) = AT(row + width - 2 * LANES) = (vec){0};
            SIMD for (idx j = 0; j < members; j++) row[j] = -scale * innovations[j];
            means[k] = -centre(row, members);
            _Pragma("omp simd reduction(+ : square)") for (idx j = 0; j < width; j++) square += row[j] * row[j];
            squares[k] = square;
            if (single_trace > 0) {
                SIMD for (idx j = 0; j < width; j++) scaled_singles[k * width + j] = row[j];
            }
        }
        for (idx first = 0; first < nodes; first += LANES) {
            idx lanes = least(LANES, nodes - first);
            memset(gram, 0, (2 * triangle + members) * sizeof(vec));
            for (idx lane = 0; lane < lanes; lane++) {
                const double *taper = tapers + (first + lane) * count;
                double trace = 0, largest = 0;
                idx used = list_positive(count, taper, near);
                for (idx k = 0; k < used; k++) {
                    trace += taper[near[k]] * squares[near[k]];
                    largest = squares[near[k]] > largest ? squares[near[k]] : largest;
                }
                bool skips = trace > mild_trace && trace * largest > mild_product;
                is_skipped[(first + lane) * replicates + replicate] = skips;
                if (skips) continue;
                memset(one_gram, 0, (width + 1) * width * sizeof(double));
                if (used >= FEWEST_FOR_SINGLES && trace < single_trace)
                    sum_single_products(width, used, near, taper, scaled_singles, means, (float *)packed, one_gram, one_pull);
                else
                    sum_products(width, used, near, taper, scaled, means, packed, one_gram, one_pull);
                for (idx i = 0; i < members; i++) {
                    for (idx j = 0; j <= i; j++) ROW(terms ? gram : sum, i)[j][lane] = one_gram[i * width + j];
                    w[i][lane] = one_pull[i];
                }
            }
            if (terms) solve_lanes(members, terms, shifts, factors, gram, sum, work);
            else invert_lanes(members, sum, work);
            for (idx i = 0; i < members; i++) {
                for (idx j = 0; j < members; j++) work[j] = w[i] + *ENTRY(sum, i, j);
                for (idx lane = 0; lane < lanes; lane++) {
                    double *row = matrices + (((first + lane) * replicates + replicate) * members + i) * members;
                    for (idx j = 0; j < members; j++) row[j] = work[j][lane];
                }
            }
        }
    }
#ifdef __SSE__
    _mm_setcsr(control);
#endif
    return free(gram), free(near), 0;
}

/* ---- Applying the weights ----
 *
 * The same code serves doubles and floats. `is_rough` is a constant in each function, and says that the matrices, the
 * anomalies and the increments are floats, of which a vector holds twice as many.
 */

#define BYTES (is_rough ? sizeof(float) : sizeof(double))
#define PER_VECTOR (is_rough ? 2 * LANES : LANES)

/* blend (size) = Σ weight · W over some nodes, whose matrices lie `step` apart. Four are read at once. */
INLINE void interpolate(const bool is_rough, idx size, idx count, const idx *nodes, const double *weights,
                        const char *matrices, idx step, char *restrict blend) {
    for (idx first = 0; first < count; first += 4) {
        const char *matrix[4];
        double weight[4];
        UNROLL for (int n = 0; n < 4; n++) {
            matrix[n] = matrices + step * nodes[least(first + n, count - 1)] * BYTES;
            weight[n] = first + n < count ? weights[first + n] : 0;
        }
#define TERM(type, n) (type)weight[n] * ((const type *)matrix[n])[i]
#define BLEND(type, assign) \
    SIMD for (idx i = 0; i < size; i++) ((type *)blend)[i] assign TERM(type, 0) + TERM(type, 1) + TERM(type, 2) + TERM(type, 3)
        if (is_rough && first) { BLEND(float, +=); }
        else if (is_rough) { BLEND(float, =); }
        else if (first) { BLEND(double, +=); }
        else { BLEND(double, =); }
    }
}

/* Set some vectors of the columns of increments (rows, width) to anomalies (rows, width) W, with all sums in registers. */
INLINE void transform_columns(const bool is_rough, const int rows, const int vectors, idx members, idx width,
                              const char *anomalies, const char *blend, char *increments) {
    vec sum[LANES][4];
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) sum[i][j] = (vec){0};
    for (idx k = 0; k < members; k++, blend += members * BYTES)
        UNROLL for (int j = 0; j < vectors; j++) {
            singles row = ((const singles *)blend)[j];
            HOLD(row);
            UNROLL for (int i = 0; i < rows; i++) {
                const void *anomaly = anomalies + (i * width + k) * BYTES;
                if (is_rough) sum[i][j] = (vec)((singles)sum[i][j] + *(const float *)anomaly * row);
                else sum[i][j] += *(const double *)anomaly * (vec)row;
            }
        }
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < vectors; j++) ((vec *)(increments + i * width * BYTES))[j] = sum[i][j];
}

/* increments (rows, width) = anomalies (rows, width) W. The columns beyond the members take whatever follows in W. */
INLINE void transform_rows(const bool is_rough, const int rows, idx members, idx width, const char *anomalies,
                           const char *blend, char *increments) {
    idx j = 0;
    for (; j + 4 * PER_VECTOR <= width; j += 4 * PER_VECTOR)
        transform_columns(is_rough, rows, 4, members, width, anomalies, blend + j * BYTES, increments + j * BYTES);
    for (; j < width; j += PER_VECTOR)
        transform_columns(is_rough, rows, 1, members, width, anomalies, blend + j * BYTES, increments + j * BYTES);
}

/* Copy some entries of all members into rows (held, width), or else add such rows to them. `at` gives each entry's
 * place in the first member. Eight members go at a time, so that each line of the cache is fetched once. */
INLINE void transfer(const bool is_rough, const bool adds, const bool is_single, idx members, idx width, idx held,
                     const idx *at, idx step, char *values, char *rows) {
    for (idx first = 0; first < members; first += 8)
        for (idx k = 0; k < held; k++)
            UNROLL for (idx i = first; i < least(first + 8, members); i++) {
                void *value = values + i * step + at[k], *own = rows + (k * width + i) * BYTES;
                if (!adds) __builtin_prefetch((char *)value + 128);
                if (is_rough && adds) *(float *)value += *(float *)own;
                else if (is_rough) *(float *)own = *(float *)value;
                else if (!adds) *(double *)own = is_single ? *(float *)value : *(double *)value;
                else if (is_single) *(float *)value += *(double *)own;
                else *(double *)value += *(double *)own;
            }
}

/* Do as `centre`, for floats. */
INLINE void centre_singles(float *values, idx count) {
    float first = values[0], sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (idx i = 0; i < count; i++) sum += values[i] -= first;
    SIMD for (idx i = 0; i < count; i++) values[i] -= sum / count;
}

/* Do the work of `add_increments`, in one of its precisions. */
INLINE int add_in_precision(const bool is_rough, const bool is_single, idx replicates, idx members, idx count,
                            const idx *sites, const idx *node_starts, const idx *nodes, const double *weights,
                            const idx *entry_starts, const idx *entries, const char *matrices, const idx *steps,
                            char *ensemble, char *analysis) {
    idx width = is_rough ? padded_singles(members) : padded(members), row = width * BYTES, size = members * members;
    char *anomalies = allocate(2 * ENTRIES * width + size + LANES);
    if (!anomalies) return 1;
    char *increments = anomalies + ENTRIES * row, *blend = increments + ENTRIES * row;
    memset(blend + size * BYTES, 0, sizeof(vec));
    /* The next site, and how many of its entries are done. */
    for (idx next = 0, done = 0; next < count;) {
        idx site_of[ENTRIES], from[ENTRIES], to[ENTRIES], held = 0;
        while (next < count && held < ENTRIES) {
            idx site = sites[next], slot = entry_starts[site] + done++;
            if (slot < entry_starts[site + 1])
                site_of[held] = site, from[held] = entries[slot] * steps[2], to[held++] = entries[slot] * steps[5];
            else
                next++, done = 0;
        }
        for (idx replicate = 0; replicate < replicates; replicate++) {
            char *source = ensemble + replicate * steps[0], *target = analysis + replicate * steps[3];
            transfer(is_rough, false, is_single, members, width, held, from, steps[1], source, anomalies);
            for (idx k = 0; k < held; k++)
                if (is_rough) centre_singles((float *)(anomalies + k * row), members);
                else centre((double *)(anomalies + k * row), members);
            for (idx k = 0, end = 0; k < held;) {
                idx site = site_of[k], start = node_starts[site];
                while (end < held && site_of[end] == site) end++;
                interpolate(is_rough, size, node_starts[site + 1] - start, nodes + start, weights + start,
                            matrices + replicate * size * BYTES, replicates * size, blend);
                for (; k + LANES / 2 <= end; k += LANES / 2)
                    transform_rows(is_rough, LANES / 2, members, width, anomalies + k * row, blend, increments + k * row);
                for (; k < end; k++)
                    transform_rows(is_rough, 1, members, width, anomalies + k * row, blend, increments + k * row);
            }
            transfer(is_rough, true, is_single, members, width, held, to, steps[4], target, increments);
        }
    }
    return free(anomalies), 0;
}

/* Add x̃ᵀ Σ weight · W to the entries of some `sites` in `analysis`, where x̃ are the anomalies of `ensemble`.
 *
 * node_starts, nodes, weights: The compressed rows (site, node) of the interpolation.
 * entry_starts, entries: The compressed rows (site, entry) that list each site's entries.
 * is_single: Both ensembles hold floats, and not doubles. Each sum is still made in double precision, and rounded once.
 * is_rough: The matrices hold floats too, and the sums are made in single precision.
 * steps: In bytes, along (replicate, member, entry): three for `ensemble`, and then three for `analysis`.
 */
int add_increments(idx replicates, idx members, idx is_single, idx is_rough, idx count, const idx *sites,
                   const idx *node_starts, const idx *nodes, const double *weights, const idx *entry_starts,
                   const idx *entries, const char *matrices, const idx *steps, char *ensemble, char *analysis) {
#define ADD(rough, single)                                                                                        \
    add_in_precision(rough, single, replicates, members, count, sites, node_starts, nodes, weights, entry_starts, \
                     entries, matrices, steps, ensemble, analysis)
    return is_rough ? ADD(true, true) : is_single ? ADD(false, true) : ADD(false, false);
}
