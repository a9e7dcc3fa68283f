/* Forward and backward passes of many small perceptrons, each kept in the processor's cache.
 *
 * WIDTH (a multiple of 32) and LEAK are set at compile time. Networks come in pairs that share an input.
 * PerceptronPair in networks.py defines the weight layout and the same computation in torch.
 */
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
enum { LANES = 16, ROWS = 8 };
#elif defined(__AVX__)
enum { LANES = 8, ROWS = 4 };
#else
enum { LANES = 4, ROWS = 4 };
#endif

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int mask __attribute__((vector_size(4 * LANES)));
typedef ptrdiff_t idx;
typedef struct { idx nets, size, samples, inputs, outputs, depth, threads; } Shape;
typedef struct { uintptr_t hidden, weights; } Ahead; /* Addresses to fetch while a product runs. */
enum { BLOCK = 64 };
enum Finish { PLAIN, ACTIVATE, GATE };

#define AT(pointer) (*(vec *)(pointer))
#define AHEAD(hidden, weights) &(Ahead){(uintptr_t)(hidden), (uintptr_t)(weights)}
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

/* value where sign > 0, and LEAK * value elsewhere. */
INLINE vec leaky(vec value, vec sign) {
    mask positive = sign > 0;
    return (vec)((positive & (mask)value) | (~positive & (mask)(value * (float)LEAK)));
}

INLINE void tile(const int rows, idx inner, const float *a, idx row_step, idx inner_step, const float *b,
                 const enum Finish finish, const float *extra, float *c, Ahead *ahead) {
    for (idx column = 0; column < WIDTH; column += 2 * LANES) {
        vec sum[ROWS][2];
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int j = 0; j < 2; j++)
                sum[i][j] = finish == ACTIVATE ? AT(extra + column + j * LANES) : (vec){0};
        /* Unrolling by two takes the test of k out of the loop, which saves a third of its time. */
        _Pragma("GCC unroll 2") for (idx k = 0; k < inner; k++) {
            if (ahead && k % 2 == 0) {
                __builtin_prefetch((void *)(ahead->hidden += 64), 0, 2);
                __builtin_prefetch((void *)(ahead->weights += 36), 0, 2);
            }
            vec left = AT(b + k * WIDTH + column), right = AT(b + k * WIDTH + column + LANES);
            UNROLL for (int i = 0; i < rows; i++) {
                float factor = a[i * row_step + k * inner_step];
                sum[i][0] += factor * left;
                sum[i][1] += factor * right;
            }
        }
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int j = 0; j < 2; j++) {
                idx at = i * WIDTH + column + j * LANES;
                vec value = sum[i][j];
                AT(c + at) = finish == PLAIN ? value : leaky(value, finish == GATE ? AT(extra + at) : value);
            }
    }
}

/* c (rows, WIDTH) = a (rows, inner; any strides) b (inner, WIDTH). ACTIVATE adds the bias `extra` and applies
 * LeakyReLU; GATE multiplies by the derivative of LeakyReLU at the activations `extra`. */
INLINE void product(idx rows, idx inner, const float *a, idx row_step, idx inner_step, const float *b,
                    const enum Finish finish, const float *extra, float *c, Ahead *ahead) {
    idx i = 0, extra_step = finish == GATE ? WIDTH : 0;
    for (; i + ROWS <= rows; i += ROWS)
        tile(ROWS, inner, a + i * row_step, row_step, inner_step, b, finish, extra + i * extra_step, c + i * WIDTH,
             ahead);
    for (; i < rows; i++)
        tile(1, inner, a + i * row_step, row_step, inner_step, b, finish, extra + i * extra_step, c + i * WIDTH,
             ahead);
}

/* c (rows, columns) = a (rows, WIDTH) b (columns, WIDTH)^T, plus a bias if there is one. */
static void dots(idx rows, idx columns, const float *a, const float *b, const float *bias, float *c) {
    typedef float quad __attribute__((vector_size(16)));
    for (idx i = 0; i < rows; i++)
        for (idx j = 0; j < columns; j++) {
            union { vec whole; quad parts[LANES / 4]; } sum = {{0}};
            for (idx k = 0; k < WIDTH; k += LANES) sum.whole += AT(a + i * WIDTH + k) * AT(b + j * WIDTH + k);
            quad total = sum.parts[0];
            UNROLL for (int part = 1; part < LANES / 4; part++) total += sum.parts[part];
            c[i * columns + j] = (total[0] + total[2]) + (total[1] + total[3]) + (bias ? bias[j] : 0);
        }
}

static void sum_rows(idx rows, const float *a, float *c) {
    vec sum[WIDTH / LANES] = {{0}};
    for (idx i = 0; i < rows; i++)
        UNROLL for (int k = 0; k < WIDTH / LANES; k++) sum[k] += AT(a + i * WIDTH + k * LANES);
    UNROLL for (int k = 0; k < WIDTH / LANES; k++) AT(c + k * LANES) = sum[k];
}

static void transpose(const float *restrict a, float *restrict c) {
    typedef float quad __attribute__((vector_size(16), aligned(4), may_alias));
    for (int i = 0; i < WIDTH; i += 4)
        for (int j = 0; j < WIDTH; j += 4) {
            const quad *from = (const quad *)(a + i * WIDTH + j);
            quad p = from[0], q = from[WIDTH / 4], r = from[WIDTH / 2], s = from[3 * WIDTH / 4];
            quad low = {p[0], q[0], p[1], q[1]}, high = {p[2], q[2], p[3], q[3]};
            quad low2 = {r[0], s[0], r[1], s[1]}, high2 = {r[2], s[2], r[3], s[3]};
            quad *to = (quad *)(c + j * WIDTH + i);
            to[0] = (quad){low[0], low[1], low2[0], low2[1]};
            to[WIDTH / 4] = (quad){low[2], low[3], low2[2], low2[3]};
            to[WIDTH / 2] = (quad){high[0], high[1], high2[0], high2[1]};
            to[3 * WIDTH / 4] = (quad){high[2], high[3], high2[2], high2[3]};
        }
}

/* output is (nets, samples, outputs). hidden is (nets, depth, samples, WIDTH), or NULL to keep nothing. */
void forward(const Shape *shape, const float *weights, const float *input, float *hidden, float *output) {
    const Shape s = *shape;
#pragma omp parallel for num_threads(s.threads) schedule(static)
    for (idx net = 0; net < s.nets; net++)
        for (idx first = 0; first < s.samples; first += BLOCK) {
            float scratch[2][BLOCK * WIDTH] __attribute__((aligned(64)));
            const idx rows = s.samples - first < BLOCK ? s.samples - first : BLOCK;
            const float *w = weights + net * s.size, *below = input + (net / 2 * s.samples + first) * s.inputs;
            for (idx layer = 0, inner = s.inputs; layer < s.depth; layer++, inner = WIDTH) {
                float *h = hidden ? hidden + ((net * s.depth + layer) * s.samples + first) * WIDTH : scratch[layer % 2];
                if (layer)
                    product(rows, WIDTH, below, WIDTH, 1, w, ACTIVATE, w + WIDTH * WIDTH, h,
                            AHEAD(h + s.samples * WIDTH, w + (WIDTH + 1) * WIDTH));
                else
                    product(rows, inner, below, inner, 1, w, ACTIVATE, w + inner * WIDTH, h, NULL);
                below = h;
                w += (inner + 1) * WIDTH;
            }
            dots(rows, s.outputs, below, w, w + s.outputs * WIDTH, output + (net * s.samples + first) * s.outputs);
        }
}

/* Overwrites hidden with the gradients of the layers. input_grad is (nets, samples, inputs), or NULL. */
void backward(const Shape *shape, const float *weights, const float *input, float *hidden,
              const float *output_grad, float *weight_grad, float *input_grad) {
    const Shape s = *shape;
    const idx layer_size = s.samples * WIDTH;
#pragma omp parallel for num_threads(s.threads) schedule(static)
    for (idx net = s.nets - 1; net >= 0; net--) {
        float transposed[WIDTH * WIDTH] __attribute__((aligned(64)));
        const float *w = weights + net * s.size, *x = input + net / 2 * s.samples * s.inputs;
        const float *dy = output_grad + net * s.samples * s.outputs;
        float *dw = weight_grad + net * s.size, *h = hidden + ((net + 1) * s.depth - 1) * layer_size;
        idx at = (s.inputs + 1) * WIDTH + (s.depth - 1) * (WIDTH + 1) * WIDTH, bias = at + s.outputs * WIDTH;

        for (idx j = bias; j < s.size; j++) dw[j] = 0;
        for (idx j = 0; j < s.outputs; j++) {
            float sum = 0;
            for (idx i = 0; i < s.samples; i++) sum += dy[i * s.outputs + j];
            dw[bias + j] = sum;
        }
        product(s.outputs, s.samples, dy, 1, s.outputs, h, PLAIN, h, dw + at, NULL);
        product(s.samples, s.outputs, dy, s.outputs, 1, w + at, GATE, h, h, NULL);
        for (idx layer = s.depth - 1; layer > 0; layer--, h -= layer_size) {
            float *below = h - layer_size;
            at -= (WIDTH + 1) * WIDTH;
            product(WIDTH, s.samples, below, 1, WIDTH, h, PLAIN, h, dw + at, AHEAD(below - layer_size, w + at));
            sum_rows(s.samples, h, dw + at + WIDTH * WIDTH);
            transpose(w + at, transposed);
            product(s.samples, WIDTH, h, WIDTH, 1, transposed, GATE, below, below,
                    AHEAD(below - 2 * layer_size, dw + at - (WIDTH + 1) * WIDTH));
        }
        product(s.inputs, s.samples, x, 1, s.inputs, h, PLAIN, h, dw, NULL);
        sum_rows(s.samples, h, dw + s.inputs * WIDTH);
        if (input_grad) dots(s.samples, s.inputs, h, w, NULL, input_grad + net * s.samples * s.inputs);
    }
}

/* One step of Adam, with torch's default constants, for a stack whose entries are clipped apart.
 * tensors holds weights, gradient and the two moments of each parameter, each (stack, sizes[parameter]). */
void clipped_adam(idx stack, idx parameters, const idx *sizes, float *const *tensors, idx threads,
                  float clip, float step_size, float correction) {
#pragma omp parallel for num_threads(threads) schedule(static)
    for (idx entry = 0; entry < stack; entry++) {
        float square = 0;
        for (idx p = 0; p < parameters; p++) {
            const float *gradient = tensors[4 * p + 1] + entry * sizes[p];
#pragma omp simd reduction(+ : square) simdlen(64)
            for (idx i = 0; i < sizes[p]; i++) square += gradient[i] * gradient[i];
        }
        const float norm = __builtin_sqrtf(square), factor = norm <= clip ? 1 : clip / norm;
        for (idx p = 0; p < parameters; p++) {
            const idx size = sizes[p], start = entry * size;
            float *weights = tensors[4 * p] + start, *gradient = tensors[4 * p + 1] + start;
            float *first = tensors[4 * p + 2] + start, *second = tensors[4 * p + 3] + start;
#pragma omp simd simdlen(16)
            for (idx i = 0; i < size; i++) {
                float g = factor * gradient[i];
                first[i] += 0.1f * (g - first[i]);
                second[i] += 0.001f * (g * g - second[i]);
                weights[i] -= step_size * first[i] / (__builtin_sqrtf(second[i]) * correction + 1e-8f);
            }
        }
    }
}
